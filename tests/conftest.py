import matplotlib
import pytest
from cohorts import DEATH, JOINT, PAPER_MSM, read
from trials import SURVEYED

import calmsm
from calmsm.display import document

matplotlib.use("Agg")


def pytest_collection_modifyitems(items):
    # A sound analysis gives no warning, so any that a test does not expect fails it.
    for item in items:
        item.add_marker(pytest.mark.filterwarnings("error::calmsm.CalmsmWarning"), append=False)
        item.add_marker(pytest.mark.filterwarnings("error::RuntimeWarning"), append=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def paper():
    return read("calibration/paper_dropout.csv")


@pytest.fixture
def death():
    return read("calibration/death.csv")


@pytest.fixture
def point():
    return read("calibration/point.csv")


@pytest.fixture
def long():
    return read("ipw/long.csv")


@pytest.fixture(scope="session")
def joint():
    return calmsm.fit_weights(read("calibration/paper_dropout.csv"), **JOINT)


@pytest.fixture(scope="session")
def fit(joint):
    return calmsm.fit_msm(PAPER_MSM, joint)


@pytest.fixture(scope="session")
def death_weights():
    return calmsm.fit_weights(read("calibration/death.csv"), **DEATH)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a report's time."""
    monkeypatch.setattr(document, "_drawn", lambda picture: "")


@pytest.fixture
def people():
    return read("survival/people.csv")


@pytest.fixture
def surveyed():
    data = calmsm.datasets.simulate_trial(400, visits=4, seed=1)
    return data.assign(survey=1 + data["id"] % 3)


@pytest.fixture
def surveyed_trial(surveyed):
    return calmsm.emulate_trial(surveyed, **SURVEYED)
