import warnings

import pytest

import tsjax as ts


@pytest.fixture
def read(tmp_path):
    """The record in one text, or in several by their names; and its warnings."""

    def call(texts, **options):
        texts = {"log.txt": texts} if isinstance(texts, str) else texts
        for name, text in texts.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text, encoding="utf-8")
        with warnings.catch_warnings(record=True, action="always") as caught:
            record = ts.read(*(tmp_path / name for name in texts), **options)
        return record, " ".join(str(note.message) for note in caught)

    return call
