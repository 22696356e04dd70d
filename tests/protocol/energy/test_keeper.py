"""A ledger in its file, when the file or the disk is not as it should be."""

import errno
import os

import pytest

from protocol.energy.keeper import FileShelf, Keeper
from protocol.energy.usage import Usage

HOUR = Usage(3600, 36_000, 36_000)


async def opened(folder):
    keeper = Keeper(FileShelf(folder / "state.json"))
    await keeper.open()
    return keeper


async def test_a_full_disk_leaves_what_was_stored_and_the_rest_follows(tmp_path, monkeypatch):
    def full(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    keeper = await opened(tmp_path)
    keeper.ledger.add(HOUR, 3600, 1e9)
    await keeper.save()
    keeper.ledger.add(HOUR, 3600, 1e9 + 3600)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        await keeper.save()
    assert "No space left" in keeper.trouble
    assert (await opened(tmp_path)).ledger.total == HOUR
    await keeper.close()
    assert keeper.trouble is None
    assert (await opened(tmp_path)).ledger == keeper.ledger


@pytest.mark.parametrize("content", [b"", b"\xff\0", b'{"format": 1, "account": 1, "days": {"-4": []}}'])
async def test_a_damaged_file_is_set_aside(tmp_path, content):
    (tmp_path / "state-energy.json").write_bytes(content)
    keeper = await opened(tmp_path)
    keeper.ledger.add(HOUR, 3600, 1e9)
    await keeper.save()
    assert [path.read_bytes() for path in tmp_path.glob("*.damaged-*")] == [content]
    assert (await opened(tmp_path)).ledger.total == HOUR


async def test_a_newer_release_s_file_is_left_alone(tmp_path):
    (file := tmp_path / "state-energy.json").write_text('{"format": 2}')
    keeper = await opened(tmp_path)
    await keeper.close()
    assert "upgrade Fogward" in keeper.trouble
    assert (keeper.ledger, file.read_text()) == (None, '{"format": 2}')


async def test_nothing_is_stored_until_there_is_a_figure(tmp_path):
    await (await opened(tmp_path)).close()
    assert list(tmp_path.iterdir()) == []
