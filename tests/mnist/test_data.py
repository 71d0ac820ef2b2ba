import functools
import gzip
import hashlib
import http.server
import shutil
import socket
import struct
import threading
import tracemalloc
import zipfile

import numpy as np
import pytest
import torch
from torchvision.datasets import MNIST

from hibsa_torch.mnist import Dataset, Split, domain_of, load_mnist, two_domains
from hibsa_torch.mnist.data import SAMPLE_FOLDER

IMAGES, LABELS = "train-images-idx3-ubyte", "train-labels-idx1-ubyte"


def idx(shape, body):
    return bytes([0, 0, 8, len(shape)]) + struct.pack(f">{len(shape)}I", *shape) + body


def files():
    images, labels = idx((2, 28, 28), bytes(range(196)) * 8), idx((2,), b"\x03\x07")
    train = {IMAGES: images, LABELS: labels}
    return train | {name.replace("train", "t10k"): content for name, content in train.items()}


def write(folder, contents):
    for name, content in contents.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)


@pytest.mark.parametrize("place", ["{}", "MNIST/raw/{}.gz", "FashionMNIST/raw/{}", "{0}/{0}"])
@pytest.mark.parametrize("mark", ["-idx", ".idx"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_layouts(tmp_path, place, mark, pack):
    write(tmp_path, {place.format(n.replace("-idx", mark)): pack(c) for n, c in files().items()})
    before = sorted(tmp_path.rglob("*"))
    data = load_mnist(tmp_path)
    assert (data.test.labels.tolist(), data.train.images[1, 2, 3].item()) == ([3, 7], 59)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (IMAGES, files()[IMAGES][:-1], "is truncated"),
        (IMAGES, files()[IMAGES] + b"\n", "is too long"),
        (IMAGES, gzip.compress(files()[IMAGES])[:-20], "damaged gzip"),
        (IMAGES, b"", "is truncated"),
        (IMAGES, b"<html>Not found</html>", "not an IDX file"),
        (IMAGES, files()[LABELS], "not an IDX file"),
        (IMAGES, idx((2, 1, 1), b"ab"), "not 28 x 28"),
        (IMAGES, idx((2**20, 28, 28), b"ab"), "promises 822083584 bytes"),
        (IMAGES, gzip.compress(idx((2**32 - 1,) * 3, b"ab")), "the limit is"),
        (IMAGES, gzip.compress(files()[IMAGES]) + gzip.compress(bytes(10**7)) * 999, "too long"),
        (LABELS, idx((1,), b"\x01"), "1 labels"),
        (LABELS, idx((2,), b"\x01\x0c"), "label 12"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_named_and_nothing_is_allocated(tmp_path, name, content, message):
    write(tmp_path, files() | {name: content})
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        load_mnist(tmp_path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def arrays():
    images, labels = np.frombuffer(files()[IMAGES][16:], "u1").reshape(2, 28, 28), np.array([3, 7])
    return {"x_train": images, "y_train": labels, "x_test": images, "y_test": labels}


def zipped(folder):
    with zipfile.ZipFile(folder / "fashion.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files().items():
            archive.writestr(f"{name}.gz", gzip.compress(content))
            archive.writestr(f"__MACOSX/._{name}.gz", b"junk")


def four_archives(folder):
    for key, array in arrays().items():
        np.savez(folder / f"kmnist-{key[2:]}-{'imgs' if key[0] == 'x' else 'labels'}.npz", array)


def renamed(rename):
    return lambda folder: write(folder, {rename(n): content for n, content in files().items()})


@pytest.mark.parametrize(
    ("lay", "path", "name"),
    [
        (renamed(lambda n: f"Digits/{n.upper()}"), ".", "Digits"),
        (renamed(lambda n: f"KMNIST/raw/{n}"), "KMNIST/raw", "KMNIST"),
        (
            renamed(lambda n: f"gzip/emnist-digits-{n.replace('t10k', 'test')}"),
            ".",
            "emnist-digits",
        ),
        (zipped, "fashion.zip", "fashion"),
        (zipped, ".", "fashion"),
        (
            lambda folder: np.savez_compressed(folder / "mnist.npz", **arrays()),
            "mnist.npz",
            "mnist",
        ),
        (four_archives, ".", "kmnist"),
    ],
)
def test_data_as_people_keep_it(tmp_path, lay, path, name):
    lay(tmp_path)
    data = load_mnist(tmp_path / path)
    assert (data.test.labels.tolist(), data.train.images[1, 2, 3].item()) == ([3, 7], 59)
    assert data.name == name


def test_data_sets_are_never_mixed(tmp_path):
    write(tmp_path / "FashionMNIST/raw", files() | {LABELS: idx((2,), b"\x01\x08")})
    write(tmp_path / "KMNIST", files())
    with pytest.raises(ValueError, match="several data sets: FashionMNIST .*, KMNIST"):
        load_mnist(tmp_path)
    assert load_mnist(tmp_path, name="fashion-mnist").train.labels.tolist() == [1, 8]
    write(tmp_path / "MNIST/raw", {name: files()[name] for name in (IMAGES, LABELS)})
    with pytest.raises(FileNotFoundError, match="t10k-images.* for MNIST"):
        load_mnist(tmp_path)
    write(tmp_path / "MNIST/raw", files())
    assert load_mnist(tmp_path).name == "MNIST"


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=IMAGES):
        load_mnist(tmp_path)


def test_the_domains_have_the_papers_sizes():
    def split(low, high):
        labels = torch.tensor([2] * low + [7] * high)
        return Split(torch.zeros(len(labels), 1), labels)

    data = two_domains(Dataset(split(30596, 29404), split(5139, 4861), "made up"))
    assert domain_of(data.train.labels).bincount().tolist() == [5000, 25000]
    assert domain_of(data.test.labels).bincount().tolist() == [1000, 4861]
    with pytest.raises(ValueError, match="no image with labels 5-9"):
        two_domains(Dataset(split(3, 0), split(3, 3), "made up"))


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """Point torchvision at a local server that offers the sample as if it were MNIST."""
    served = shutil.copytree(SAMPLE_FOLDER, tmp_path / "served")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=served)
    sums = [(n, hashlib.md5((served / n).read_bytes()).hexdigest()) for n, _ in MNIST.resources]
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
        monkeypatch.setattr(MNIST, "resources", sums)
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield served
        server.shutdown()


def test_download_is_cached(mirror):
    first = load_mnist()
    shutil.rmtree(mirror)
    second = load_mnist()
    assert (first.is_sample, second.is_sample) == (False, False)
    assert torch.equal(second.train.images, load_mnist(sample=True).train.images)


def test_a_corrupt_download_is_not_cached(mirror, tmp_path):
    (mirror / "t10k-labels-idx1-ubyte.gz").write_bytes(b"oops")
    with pytest.warns(UserWarning, match="sample, not full MNIST"):
        assert load_mnist().is_sample
    assert [path for path in (tmp_path / "cache").rglob("*") if path.is_file()] == []


@pytest.mark.parametrize("cleaned", ["*-ubyte*", "t10k-labels*"])
def test_a_cache_that_lost_files_is_filled_again(mirror, tmp_path, cleaned):
    load_mnist()
    for path in list((tmp_path / "cache").rglob(cleaned)):
        path.unlink()
    assert not load_mnist().is_sample


def test_no_network_gives_the_sample_and_says_so(mirror, monkeypatch):
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        monkeypatch.setattr(MNIST, "mirrors", [f"http://127.0.0.1:{dead.getsockname()[1]}/"])
        with pytest.warns(UserWarning, match="not full MNIST, because the download failed"):
            assert load_mnist().is_sample
