"""`paper`."""

from argparse import Namespace
from pathlib import Path

from anticq_gym._support._extras import require
from anticq_gym.cli._output import print_json


def run_paper(arguments: Namespace) -> None:
    require("plot")
    from anticq_gym.cli._paper_claims import check_claims, write_claims
    from anticq_gym.cli._paper_figures import write_figures

    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    claims = check_claims()
    files = [*write_figures(out), write_claims(claims, out)]
    if arguments.json:
        return print_json({"claims": claims, "files": [str(path) for path in files]})
    for claim in claims:
        print(f"{'agrees ' if claim['agrees'] else 'DIFFERS'}  paper: {claim['claim']}")
        print(f"         here:  {claim['result']}")
    print("\n" + "\n".join(map(str, files)))
