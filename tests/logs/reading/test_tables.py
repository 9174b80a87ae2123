import collections
import csv
import io

import numpy as np
import pytest

from anticq_gym.logs import read_log


def columns(source, **options):
    return {name: values.tolist() for name, values in read_log(source, **options).to_dict().items()}


def test_arrays_mappings_and_records():
    assert columns(np.array([True, False])) == columns({"Action": ["yes", "no"]}) == {"action": [1, 0]}
    Row = collections.namedtuple("Row", "action changed")
    for records in (
        [{"action": 1}, {"action": 0, "changed": 0}],
        [Row(1, None), Row(0, False)],
        csv.DictReader(io.StringIO("action,changed\n1,\n0,0\n")),
        {"action": [1, 0], "changed": np.ma.array([1, 0], mask=[True, False])},
    ):
        assert columns(records) == {"action": [1, 0], "changed": [-1, 0]}
    assert read_log({"episode": [1, "1"], "action": [0, 0]}).episodes == [1, "1"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (np.ma.array([1, 0, 1], mask=[0, 1, 0]), "row 2: action is empty"),
        ({"action": [1, 0], "episode": [1.0, np.nan]}, "row 2: episode is empty"),
        ([None, 1], "row 1: action is empty"),
        ([(1,), (3, 4)], "row 1: action is"),
        ({"action": [1, [0, 1]]}, "row 2: action is"),
        ({"action": [1, 0], "day": [1]}, "of one length"),
        (np.zeros((3, 2)), "one array of actions"),
        (None, "give a path"),
        ([], "no rows"),
    ],
)
def test_what_is_no_log_is_refused(source, message):
    with pytest.raises(ValueError, match=message):
        read_log(source)


def test_pandas():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"action": [1, 0], "changed": pandas.array([None, True], "boolean")}, index=[7, 3])
    assert columns(frame) == {"action": [1, 0], "changed": [-1, 1]}
    assert read_log(frame.rename_axis("episode")).episodes == [7, 3]
    assert read_log(frame["action"].rename_axis("episode")).episodes == [7, 3]
    assert "'Person' is that column" in read_log(frame.rename_axis("Person")).notes[0]
    assert columns(pandas.concat([frame, frame], keys=["a", "b"]))["group"] == list("aabb")
    texts = pandas.array(["a", pandas.NA], "string")
    assert columns(frame.assign(note=texts))["note"] == ["a", None]
    with pytest.raises(ValueError, match="row 2: episode is empty"):
        read_log(frame.assign(episode=texts))
    with pytest.raises(ValueError, match="never 0"):
        read_log(frame.assign(changed=[-1, 1]))
    with pytest.raises(ValueError, match="row 3: action is empty"):
        read_log(io.StringIO(pandas.DataFrame({"action": [1, None, 0]}).to_csv(index=False)))
    dated = frame.set_axis(pandas.to_datetime(["2025-02-01", "2025-01-01"]))
    for source in (dated, dated.to_period("M"), dated.tz_localize("CET"), io.StringIO(dated.to_csv())):
        with pytest.raises(ValueError, match="--reverse"):
            read_log(source)


def test_polars():
    polars = pytest.importorskip("polars")
    frame = polars.DataFrame({"episode": ["a", "b"], "action": [1, 0], "changed": [None, False]})
    assert columns(frame) == {"episode": ["a", "b"], "action": [1, 0], "changed": [-1, 0]}
    with pytest.raises(ValueError, match=r"LazyFrame.*\.collect\(\)"):
        read_log(frame.lazy())
