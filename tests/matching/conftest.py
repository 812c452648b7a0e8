import pytest

from simsync_torch.synthetic.room import render_room


@pytest.fixture(scope="package")
def room():
    return render_room(4)
