import pytest


@pytest.fixture(autouse=True)
def one_thread():
    """These networks are small, so more threads only slow them down."""
    torch = pytest.importorskip("torch")
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)
