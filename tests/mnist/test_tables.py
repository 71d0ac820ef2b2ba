import gzip
import zipfile

import pandas as pd
import pytest

from hibsa_torch.mnist import load_mnist

SAMPLE = load_mnist(sample=True).test[::40]
TABLE = pd.DataFrame(SAMPLE.images.flatten(1).numpy()).add_prefix("pixel")
LABELLED = pd.concat([pd.Series(SAMPLE.labels.numpy(), name="label"), TABLE], axis=1)
PLAIN = LABELLED.to_csv(index=False)
NAMED = pd.concat(
    [LABELLED.index.to_series(name="file").map("scan, {}.png".format), LABELLED], axis=1
)
FORMS = {
    "header": PLAIN.encode(),
    "no header": LABELLED.to_csv(index=False, header=False).encode(),
    "index": LABELLED.to_csv().encode(),
    "numbers as names": pd.DataFrame(LABELLED.to_numpy()).to_csv().encode(),
    "label last": LABELLED.iloc[:, [*range(1, 785), 0]].to_csv(index=False, header=False).encode(),
    "sorted columns": LABELLED.sort_index(axis=1).to_csv(index=False).encode(),
    "shares": LABELLED.assign(**TABLE / 255).to_csv(index=False, sep=";", decimal=",").encode(),
    "spreadsheet": f"My digits,,\n\n{PLAIN},,,\n".replace("\n", "\r\n").encode("utf-8-sig"),
    "quoted": LABELLED.to_csv(index=False, sep="\t", quoting=1).encode(),
    "windows title": f"Données\n{PLAIN}".encode("cp1252"),
    "file names": NAMED.to_csv(index=False).encode(),
    "two texts, no header": NAMED.assign(by="me").to_csv(index=False, header=False).encode(),
    "gzip": gzip.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_images(form, tmp_path):
    for part in ("train", "test"):
        (tmp_path / f"mnist_{part}.csv").write_bytes(FORMS[form])
    data = load_mnist(tmp_path)
    assert data.train.images.equal(SAMPLE.images)
    assert data.test.labels.equal(SAMPLE.labels)


@pytest.mark.parametrize("index", [False, True])
def test_a_competitions_test_file_is_refused_and_its_remedy_works(index, tmp_path):
    with zipfile.ZipFile(tmp_path / "digit-recognizer.zip", "w") as archive:
        archive.writestr("train.csv", PLAIN)
        archive.writestr("test.csv", TABLE.to_csv(index=index))
    with pytest.raises(ValueError, match="test.csv has pixels but no labels"):
        load_mnist(tmp_path)
    (tmp_path / "train.csv").write_text(PLAIN)
    data = load_mnist(tmp_path / "train.csv")
    assert data.test.images.equal(SAMPLE.images[6::7])
    assert len(data.train) + len(data.test) == len(SAMPLE)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda lines: [*lines[:3], lines[3][:40]], r"line 4: \d+ values, not 785"),
        (lambda lines: [*lines[:2], "12" + lines[2][1:]], "line 3: the label 12"),
        (lambda lines: [*lines[:2], lines[2].replace(",0,", ",?,", 1)], r"line 3: '\?' is not"),
        (lambda lines: lines[:1], "no images"),
        (
            lambda lines: [lines[0], *("seven" + line[1:] for line in lines[1:])],
            "text as its labels",
        ),
        (lambda lines: ["\0".join(line) for line in lines], "not UTF-8 text"),
        (lambda _: NAMED.to_csv(index=False)[:-1500].splitlines(), r"line 26: \d+ values, not 786"),
    ],
)
def test_damage_is_named_by_its_line(damage, message, tmp_path):
    (tmp_path / "digits.csv").write_text("\n".join(damage(PLAIN.splitlines())))
    with pytest.raises(ValueError, match=message):
        load_mnist(tmp_path / "digits.csv")
