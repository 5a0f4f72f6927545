"""Data, graphs and suites as other tools write them: the right value, a warning, or a clear refusal."""

import contextlib
import io
import pickle
import struct
import tarfile
import unicodedata
import zlib
from itertools import pairwise
from pathlib import Path

import networkx as nx
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from gossipleak.benchmark.inputs import topology
from gossipleak.benchmark.inputs.data import sources
from gossipleak.benchmark.inputs.suite import reader, syntax
from gossipleak.gossip.errors import InputError

RNG = np.random.default_rng(0)
LABELS = np.arange(40) % 2


@pytest.fixture(scope="module")
def digits():
    """(40, 8, 8) real digits, uint8."""
    large = sources.load("mnist-sample").train.pixels[::225, 0, 2:26, 2:26]
    small = large.reshape(40, 8, 3, 8, 3).mean((2, 4))
    return (small / small.max() * 255).round().astype(np.uint8)


def graph(text, encoding="utf-8"):
    Path("graph.csv").write_bytes(text.encode(encoding))
    return topology.read(Path("graph.csv"))


def pairs(text, encoding="utf-8"):
    return [link[:2] for link in graph(text, encoding).links]


def table(rows, encoding="utf-8", **options):
    Path("data.csv").write_bytes("\n".join(",".join(map(str, row)) for row in rows).encode(encoding))
    return sources.load("data.csv", **options)


def labelled(images, names=("cat", "dog")):
    return [[names[place % len(names)], *image.ravel()] for place, image in enumerate(images)]


def archive(images, labels=LABELS, **options):
    np.savez("data.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
    return sources.load("data.npz", **options)


def pixels(split):
    return split.images(np.arange(len(split))).numpy()


@pytest.mark.parametrize(
    ("names", "encoding"),
    [
        ("Анна борис Влад Глеб Яков", "cp1251"),
        ("Анна Борис Влад Глеб Яков", "cp866"),
        ("Άννα Ζωής Ηλία Νίκη Χαρά", "cp1253"),
        ("北京 上海 广州 深圳 成都", "gbk"),
        ("東京 大阪 京都 札幌 福岡", "shift_jis"),
        ("Léa Lèa Lêa Lëa Lía", "cp1252"),
    ],
)
def test_a_legacy_code_page_keeps_names_apart(names, encoding, digits):
    names = names.split()
    text = "".join(f"{one},{other}\n" for one, other in pairwise(names))
    assert nx.is_isomorphic(nx.Graph(pairs(text, encoding)), nx.path_graph(5))
    if encoding == "cp1251":
        assert pairs(text, encoding) == pairs(text)
    assert table(labelled(digits, names), encoding).classes == 5


def test_case_in_a_code_page_is_folded_only_where_it_is_surely_case():
    assert pairs("Al,René\nRENÉ,Zoe\n", "cp1252") == [(0, 1), (1, 2)]
    with pytest.raises(InputError, match="UTF-8"):
        graph("ア,ン\nン,ヂ\n", "shift_jis")


@pytest.mark.parametrize(
    "other", [unicodedata.normalize("NFD", "café"), "caf\u200bé", "\uff43afé", "café\xa0"]
)
def test_names_that_differ_only_in_unicode_form_are_one(other, digits):
    names = ("café", "thé", other, "thé")
    assert table(labelled(digits, names)).classes == 2
    assert archive(digits, np.array(names * 10)).train.labels.tolist() == LABELS.tolist()
    assert pairs(f"a,café\n{other},thé\n") == [(0, 1), (1, 2)]


@pytest.mark.parametrize("names", [("cat", "dog"), (0, 1)])
@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize(
    "summaries",
    [
        {"Total": np.sum},
        {"Итого": np.sum, "Среднее": np.mean},
        {"20": np.sum},
        {"Max": np.max, "SUM:": np.sum},
    ],
)
def test_rows_that_sum_up_the_others_are_left_out(digits, names, summaries, first):
    rows = labelled(digits, names)
    extra = [[label, *how(digits, axis=0).ravel()] for label, how in summaries.items()]
    data = table(extra + rows if first else rows + extra)
    assert data.checksum == table(rows).checksum
    assert len(data.cautions) == len(extra)


def test_a_class_may_be_called_total_and_a_wild_image_is_pointed_out(digits):
    data = table(labelled(digits, ("total", "sum")))
    assert (len(data.train) + len(data.test), data.cautions) == (40, ())
    assert "twice as bright" in " ".join(table([*labelled(digits), ["cat", *[9000] * 64]]).cautions)


@pytest.mark.parametrize("row", [",c", '"",c', "c,", "nan,c", "c,NULL", "c,#N/A", "c,NA", "c,-", "\u200b,c"])
@pytest.mark.parametrize("form", ["a,b\n{}\nb,c\n", "{}\na,b\nb,c\n", "from,to\na,b\nb,c\n{}\n"])
def test_an_empty_cell_is_no_agent(row, form):
    with pytest.raises(InputError, match=r"line \d"):
        graph(form.format(row))


@pytest.mark.parametrize(
    "header", ["sender,receiver", "Sender ID,Receiver ID", "node_a,node_b", "peer,neighbor"]
)
@pytest.mark.parametrize("rows", ["ann,bo\nbo,cy\ncy,di", "0,1\n1,2\n2,3"])
def test_an_edge_list_may_head_its_columns_in_many_ways(header, rows):
    assert pairs(f"{header}\n{rows}") == [(0, 1), (1, 2), (2, 3)]


def test_a_matrix_s_names_tell_its_columns_in_any_order_and_case():
    assert graph(",C,A,B\na,0,0,\uff10.\uff15\nb,.25,.5,0\nc,0,0,.25").links == ((0, 1, 0.5), (1, 2, 0.25))


def test_a_first_link_is_never_taken_for_a_header():
    assert len(pairs("node1,node2\nnode2,node3\nnode3,node4")) == len(pairs("u,v\nv,w\nw,x")) == 3
    with pytest.raises(InputError, match=r"disconnected.*header"):
        graph("ann,bo\ncy,di\ndi,ed")


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("weight", [None, 0.125, np.float64(0.125)])
@pytest.mark.parametrize("shape", [nx.path_graph(3), nx.cycle_graph("abc"), nx.grid_2d_graph(2, 11)])
def test_what_networkx_writes_is_the_graph_that_it_holds(shape, weight, delimiter):
    own = shape.copy()
    if weight:
        own.add_edges_from(shape.edges, kind="a, b", weight=weight)
    nx.write_edgelist(own, "graph.txt", delimiter=delimiter)
    assert topology.read(Path("graph.txt")) == topology.from_links(topology.links_of(own))


@given(st.text("01 ,(){}'\nab", max_size=30))
def test_any_text_like_networkx_s_is_a_graph_or_refused(text):
    with contextlib.suppress(InputError):
        assert graph(text + " {}").agents >= 2


@pytest.mark.parametrize(
    "shape", [nx.cycle_graph(4), nx.complete_graph(5), nx.star_graph(3), nx.path_graph(600)]
)
@pytest.mark.parametrize("weight", [0.1, 0.3, 0.45, 0.55, 3])
def test_weights_get_a_warning_just_when_gossip_diverges(shape, weight):
    own = topology.from_links([[i, j, weight] for i, j in shape.edges])
    values = RNG.random(own.agents)
    for _ in range(200):
        values = values + own.weights @ values - own.weights.sum(axis=1) * values
    assert bool(topology.cautions(own)) == (np.abs(values).max() > 1)


@pytest.mark.parametrize(
    "features",
    [
        RNG.random((200, 64)),
        RNG.random((200, 64)).cumsum(1),
        RNG.random((200, 1)) * RNG.integers(1, 99, 64) + 20,
    ],
)
def test_a_table_of_features_does_not_pass_for_pictures(features):
    assert "does not look like images" in table(labelled(features)).cautions[0]
    for wrong in (features[:, :12], features[:, :30], features - 50):
        with pytest.raises(InputError, match="does not look like images") as error:
            table(labelled(wrong))
        assert "resize" not in str(error.value)


@pytest.mark.parametrize("white", [16, 255, 1023, 4095, 65535])
def test_small_digits_load_at_full_brightness_at_any_depth(digits, white):
    data = archive((digits.reshape(40, 64) / 255 * white).round().astype(np.uint16))
    assert np.allclose(pixels(data.train)[:, 0], digits / 255, atol=0.51 / white)
    assert bool(data.cautions) == (white in (1023, 4095))


def deep_png(path, samples):
    def chunk(body):
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    header = struct.pack(">IIBBBBB", *samples.shape[1::-1], 16, 2 * (samples.ndim == 3), 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in samples))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, [b"IHDR" + header, b"IDAT" + rows, b"IEND"])))


def deep_pnm(path, samples):
    header = f"P{3 + samples.ndim} {samples.shape[1]} {samples.shape[0]} 65535\n"
    path.write_bytes(header.encode() + samples.astype(">u2").tobytes())


def folder(images, suffix, save):
    for place, image in enumerate(images):
        for split in ("train", "test"):
            path = Path("photos", split, str(place * 2 // len(images)), f"{place}{suffix}")
            path.parent.mkdir(parents=True, exist_ok=True)
            save(path, image)
    return sources.load("photos")


@pytest.mark.parametrize("white", [255, 4095, 65535])
@pytest.mark.parametrize("shape", [(4, 8, 12), (4, 8, 12, 3)])
@pytest.mark.parametrize(
    ("suffix", "save"),
    [
        (".png", deep_png),
        (".pnm", deep_pnm),
        (".tif", tifffile.imwrite),
        (".tiff", lambda path, image: tifffile.imwrite(path, image, byteorder=">", compression="zlib")),
    ],
)
def test_16_bit_files_load_by_the_bits_that_they_use(white, shape, suffix, save):
    images = RNG.integers(0, white + 1, shape, np.uint16)
    images[0] //= 3  # a dark picture stays dark
    loaded = pixels(folder(images, suffix, save).train).transpose(0, 2, 3, 1)
    assert np.allclose(loaded.reshape(shape), images / white, atol=1e-6)


@pytest.mark.parametrize(("suffix", "shape"), [(".pgm", (4, 8, 8)), (".PPM", (4, 8, 8, 3))])
def test_netpbm_pictures_load_and_unknown_types_are_pointed_out(suffix, shape):
    images = RNG.integers(0, 256, shape, np.uint8)
    data = folder(images, suffix, lambda path, image: Image.fromarray(image).save(path))
    assert np.allclose(pixels(data.train).transpose(0, 2, 3, 1).reshape(shape), images / 255)
    assert not data.cautions
    Path("photos/train/0/phone.heic").touch()
    assert "phone.heic" in sources.load("photos").cautions[0]


@pytest.mark.parametrize("kind", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(4, 8, 12), (4, 8, 12, 3)])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, 3)])
def test_a_rotated_uncompressed_tiff_loads_upright(kind, shape, orientation, turns):
    def save(path, image):
        tifffile.imwrite(path, np.rot90(image, turns), extratags=[(274, "H", 1, orientation)])

    images = RNG.integers(0, 256, shape, kind)
    loaded = pixels(folder(images, ".tif", save).train).transpose(0, 2, 3, 1)
    assert np.allclose(loaded, images.reshape(4, 8, 12, -1) / 255)


def python_2_batch(rows, labels):
    """The instructions that Python 2 wrote for such a batch, with its byte strings."""
    array = b"cnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R(K\x01"
    array += b"M" + struct.pack("<H", len(rows)) + b"M\x00\x0c\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R"
    array += b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T" + struct.pack("<I", rows.size)
    numbers = b"".join(b"K" + bytes([label]) for label in labels)
    raw = b"\x80\x02}q\x01(U\x04dataq\x02" + array + rows.tobytes() + b"tbU\x06labelsq\x03]q\x04(" + numbers
    return raw + b"eU\x0bbatch_labelU\x01xu."


CIFAR = RNG.integers(0, 256, (6, 4, 3072), np.uint8)
BATCHES = [*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]


@pytest.mark.parametrize(
    ("suffix", "pack"),
    [
        ("", python_2_batch),
        ("", lambda rows, labels: pickle.dumps({b"labels": labels, b"data": rows, b"filenames": [b"a"]}, 2)),
        ("", lambda rows, labels: pickle.dumps({"data": np.asfortranarray(rows), "labels": labels}, 4)),
        ("", lambda rows, labels: pickle.dumps({"labels": labels, "data": rows}, 5)),
        (".bin", lambda rows, labels: np.column_stack([np.uint8(labels), rows]).tobytes()),
    ],
)
def test_cifar_loads_from_its_folder_its_archive_and_the_cache(suffix, pack):
    Path("copy/cifar-10-batches").mkdir(parents=True)
    Path("cache/cifar10").mkdir(parents=True)
    for name, rows in zip(BATCHES, CIFAR):
        Path("copy/cifar-10-batches", name + suffix).write_bytes(pack(rows, [2, 0, 1, 0]))
    with tarfile.open("cache/cifar10/cifar-10-python.tar.gz", "w:gz") as packed:
        packed.add("copy/cifar-10-batches", "cifar-10-batches")
    for source in ("copy", "copy/cifar-10-batches", packed.name, "cache/cifar10", "cifar10"):
        data = sources.load(source)
        assert np.array_equal(data.train.pixels, CIFAR[:5].reshape(20, 3, 32, 32))
        assert (data.test.labels.tolist(), data.cautions) == ([2, 0, 1, 0], ())


def test_a_cifar_batch_runs_no_code_and_a_cut_archive_is_refused():
    Path("data_batch_1").write_bytes(b"cos\nmkdir\n(S'ran'\ntR.")
    whole = io.BytesIO()
    with tarfile.open(fileobj=whole, mode="w:gz") as packed:
        Path("test_batch").write_bytes(python_2_batch(CIFAR[0], [0, 1, 0, 1]))
        packed.add("test_batch")
    Path("cut.tar.gz").write_bytes(whole.getvalue()[:5000])
    for source in ("data_batch_1", "cut.tar.gz"):
        with pytest.raises(InputError, match="not CIFAR-10"):
            sources.load(source)
    assert not Path("ran").exists()


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_trained_model_s_labels_stay_as_they_are(digits, kind):
    labels = 3 + 4 * LABELS
    data = archive(digits, labels.astype(kind), keep_labels=True)
    assert (data.train.labels.tolist(), data.classes, data.cautions) == (labels.tolist(), 8, ())
    assert archive(digits, labels.astype(kind)).train.labels.tolist() == LABELS.tolist()
    assert "sorted order" in archive(digits, 2 * LABELS - 1, keep_labels=True).cautions[0]


@pytest.mark.parametrize(
    ("mean", "std", "unit"),
    [(0.5, 0.5, 1), ((0.49, 0.45, 0.4), (0.23, 0.22, 0.2), 1), ((124, 116, 104), 58, 255)],
)
def test_normalized_data_is_undone_given_its_mean_and_deviation(mean, std, unit):
    images = RNG.random((40, 8, 8, 3))
    normalized = (images * unit - mean) / std
    loaded = pixels(archive(normalized, mean=mean, std=std).train)
    assert np.allclose(loaded, images.transpose(0, 3, 1, 2), atol=1e-5)
    for wrong in ({}, {"mean": 0.1, "std": 2}, {"mean": (0.5, 0.5), "std": 1}, {"mean": 0.5, "std": 0}):
        with pytest.raises(InputError, match=r"data\.(mean|std)"):
            archive(normalized, **wrong)


@pytest.mark.parametrize("depth", [150, 3000, 300_000])
@pytest.mark.parametrize("form", ["[[attacks]]\nname = 'dlg'\n{}b = 1", "[{}b]", "description = {{{}b = 1}}"])
def test_a_very_deep_key_is_refused(form, depth):
    Path("deep.toml").write_text(form.format("a." * depth))
    with pytest.raises(InputError, match="deep"):
        reader.load("deep.toml", {})


def test_very_deep_values_are_refused_from_python_and_from_the_command_line():
    loop = []
    loop += [loop, loop]
    with pytest.raises(InputError, match="deep"):
        reader.load("quick", {"trials": loop})
    with pytest.raises(InputError, match="deep"):
        syntax.parse_value("[" * 100 + "]" * 100)
