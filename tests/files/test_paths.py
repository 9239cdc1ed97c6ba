import shutil

import pytest

from raykern.files import paths


@pytest.mark.parametrize("sent", [0, 1000, 11 << 20])
def test_an_interrupted_upload_leaves_the_old_object_and_nothing_else(s3, monkeypatch, sent):
    _, uri = s3
    paths.write_bytes(uri("out/a.csv"), b"old")

    def interrupted(source, stream, *_):
        stream.write(source.read(sent))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfileobj", interrupted)
        for name in "a.csv", "b.csv":
            with pytest.raises(KeyboardInterrupt):
                paths.write_bytes(uri(f"out/{name}"), bytes(12 << 20))
    assert paths.read_bytes(uri("out/a.csv")) == b"old"
    assert paths.names_in(uri("out")) == ["a.csv"]


@pytest.mark.parametrize("largest_copy", [1, 1 << 30])
def test_an_upload_of_any_size_replaces_the_old_object(s3, monkeypatch, largest_copy):
    _, uri = s3
    monkeypatch.setattr(paths, "LARGEST_COPY", largest_copy)
    for content in b"old", b"newer":
        paths.write_bytes(uri("out/a.csv.gz"), content)
    assert paths.read_bytes(uri("out/a.csv.gz")) == b"newer"
    assert paths.names_in(uri("out")) == ["a.csv.gz"]
