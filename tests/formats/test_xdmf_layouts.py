"""The ways in which XDMF gives times, meshes and values."""

import pickle

import h5py
import numpy as np
import pytest

from bigdmd import BigDMDError, BigDMDWarning, open_snapshots
from bigdmd.data.snapshots import record_of
from bigdmd.data.volumes import volumes
from tests.reference import equal

P = np.arange(4.0)[:, None] + 10 * np.arange(3)
TEMPORAL, SPATIAL = (f'GridType="Collection" CollectionType="{kind}"' for kind in ("Temporal", "Spatial"))


def item(text, dimensions="", about=""):
    return f'<DataItem Dimensions="{dimensions}" {about}>{text}</DataItem>'


def stored(name):
    return item(f"a.h5:/{name}", about='Format="HDF"')


def field(values, name="p", about=""):
    return f'<Attribute Name="{name}" {about}>{values}</Attribute>'


def grid(*parts, about=""):
    return f"<Grid {about}>{''.join(parts)}</Grid>"


def square(left=0):
    geometry = f'<Geometry GeometryType="ORIGIN_DXDY">{item(f"0 {left}")}{item("1 2")}</Geometry>'
    return f'<Topology TopologyType="2DCoRectMesh" Dimensions="2 2"/>{geometry}'


def at(time):
    return f'<Time Value="{time}"/>'


def p(step):
    return field(stored(f"p{step}"))


def series(step):
    return grid(*(grid(at(k / 2), step(k)) for k in range(3)), about=TEMPORAL)


@pytest.fixture
def opened(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({f"p{k}": P[:, k] for k in range(3)}, all=P.T)
        file.create_dataset("unwritten", (4,), float)
    P.T.astype(">f4").tofile(tmp_path / "a.bin")

    def write_and_open(body, **options):
        root = '<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">'
        (tmp_path / "a.xmf").write_text(f"{root}<Domain>{body}</Domain></Xdmf>", encoding="utf-8")
        return open_snapshots(tmp_path / "a.xmf", **options)

    return write_and_open


PLAIN = [grid(square(), p(k)) for k in range(3)]
FORMS = {
    "times as a hyperslab": grid(f'<Time TimeType="HyperSlab">{item("0 0.5 3")}</Time>', *PLAIN, about=TEMPORAL),
    "times as a list": grid(f'<Time TimeType="list">{item("0 0.5 1")}</Time>', *PLAIN, about=TEMPORAL),
    "times on collections": grid(*(grid(at(k / 2), PLAIN[k], about=SPATIAL) for k in range(3)), about=TEMPORAL),
    "references": square(5)
    + square()
    + series(
        lambda k: f'<Topology Reference="//Topology[2]"/><Geometry Reference="XML">//Geometry[2]</Geometry>{p(k)}'
    ),
    "inclusion": grid(square(5))
    + grid(square(), about='Name="b"')
    + series(lambda k: f"<xi:include xpointer=\"xpointer(//Grid[@Name='b']/*)\"/>{p(k)}"),
    "hyperslab": series(
        lambda k: square() + field(item(item(f"{k} 0 1 1 1 4") + stored("all"), about='ItemType="HyperSlab"'))
    ),
    "binary": series(lambda k: square() + field(item("a.bin", 4, f'Format="Binary" Endian="Big" Seek="{16 * k}"'))),
    "indices from 1": series(
        lambda k: (
            f'<Topology Type="Triangle" BaseOffset="1">{item("1 2 3 2 4 3")}</Topology>'
            f'<Geometry Type="XY">{item("0 0 2 0 0 1 2 1")}</Geometry>{p(k)}'
        )
    ),
    "curved lattice": series(
        lambda k: (
            '<Topology TopologyType="2DSMesh" Dimensions="2 2"/>'
            f'<Geometry GeometryType="X_Y">{item("0 2 -1 1")}{item("0 0 1 1")}</Geometry>{p(k)}'
        )
    ),
}


@pytest.mark.parametrize("body", FORMS.values(), ids=FORMS)
def test_forms_of_one_series(body, opened):
    data = opened(body)
    assert equal(data.states, P) and data.dt == 0.5 and data.to_xarray()["x"].max() == 2
    assert volumes(record_of(data).layout).sum() == pytest.approx(2)


def test_steps_in_files_of_their_own(opened, tmp_path):
    (tmp_path / "steps").mkdir()
    for k in range(3):
        text = grid(at(k / 2), square(), p(k).replace("a.h5", "../a.h5"))
        (tmp_path / "steps" / f"s{k}.xmf").write_text(f"<Xdmf><Domain>{text}</Domain></Xdmf>", encoding="utf-8")
    included = (f'<xi:include href="steps/s{k}.xmf" xpointer="xpointer(//Xdmf/Domain/Grid)"/>' for k in range(3))
    assert equal(opened(grid(*included, about=TEMPORAL)).states, P)
    assert equal(open_snapshots(tmp_path / "steps").states, P)


def test_steps_without_times_are_all_read(opened):
    assert equal(opened(grid(*PLAIN, about=TEMPORAL), dt=2).states, P)


def test_two_blocks_have_their_own_points_and_can_go_to_a_worker(opened):
    steps = (grid(at(k), PLAIN[k], grid(square(2), p(2 - k)), about=SPATIAL) for k in range(3))
    data = opened(grid(*steps, about=TEMPORAL))
    assert equal(data.to_xarray()["x"], [0, 2, 0, 2, 2, 4, 2, 4])
    states = record_of(data).states
    assert states.portable and equal(pickle.loads(pickle.dumps(states)).load(), np.vstack([P, P[:, ::-1]]))


def test_joined_components_a_tensor_and_a_centre_in_lower_case(opened):
    def step(k):
        joined = item(stored(f"p{k}") + stored("p0"), about='ItemType="Function" Function="JOIN($0, $1, 0*$1)"')
        return square() + field(joined, "U") + field(item("1 2 3 4 5 6"), "R", 'Center="cell" Type="Tensor6"')

    dataset = opened(series(step)).to_xarray()
    assert equal(np.reshape(dataset["U"].values, (4, 3, 3))[..., 2], np.column_stack([P[:, 2], P[:, 0], np.zeros(4)]))
    assert equal(dataset["R"].sel(component_6="yy").values.ravel(), [4, 4, 4])


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (series(lambda k: square() + p(k) + f"<Set>{field(item('1'), 'wall')}</Set>"), "on a Set.*: wall"),
        (series(lambda k: square() + p(k) + field(item("1"), "flux", 'Center="Face"')), "neither the points.*flux"),
        (
            series(lambda k: square() + p(k) + field(item("", about='ItemType="Function" Function="ABS($0)"'), "q")),
            "the function 'ABS.*: q",
        ),
        (grid(square(), field(stored("p0"), "tags")) + FORMS["binary"], "having no time: tags"),
        (grid(*(grid(at(k), square(), p(k) * (k < 3)) for k in range(4)), about=TEMPORAL), "no values: the times 3"),
        (
            grid(*(grid(at(time), PLAIN[k]) for time, k in ((0, 0), (1, 2), (1, 1), (2, 2))), about=TEMPORAL),
            "the time 1 more than once",
        ),
    ],
    ids=["set", "face", "function", "constant", "bare", "restart"],
)
def test_what_is_left_out_is_named(body, words, opened):
    with pytest.warns(BigDMDWarning, match=words):
        assert equal(opened(body).states, P)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (FORMS["indices from 1"].replace('BaseOffset="1"', ""), "from 1 to 4.*BaseOffset"),
        (FORMS["references"].replace("Topology[2]", "Topology[7]"), "not there"),
        (grid('<xi:include xpointer="element(/1/1/1)"/>'), "includes itself"),
        (grid('<Topology Reference="//Topology"/>'), "leads back to itself"),
        (grid('<xi:include href="http://localhost/a.xmf"/>'), "a file on this machine"),
        (FORMS["hyperslab"].replace("2 0 1 1 1 4", "3 0 1 1 1 4"), "does not lie within"),
        (FORMS["times as a list"].replace("0 0.5 1", "0 0.5"), "2 times .* for 3 grids"),
        (FORMS["binary"].replace(at(0.5), at("0,5")), "'0,5', which is no number"),
        (FORMS["times as a list"].replace("0 0.5 1", "0 x 1"), "text among its numbers"),
        (FORMS["binary"].replace(at(0.5), ""), "no time for step 1"),
        (FORMS["inclusion"].replace("/p2", "/unwritten"), "No values were ever written"),
    ],
    ids=lambda given: given if "<" not in given else "",
)
def test_faults_are_named(body, words, opened):
    with pytest.raises(BigDMDError, match=words):
        opened(body)
