"""Puts a release's files and inventory where a test can use them."""

import gzip
import shutil

import asyncpg
import pytest

from doqscan.lab.hosts import GEO_FILE
from tests.lab import CA_FILE
from tests.postgres import wait_for
from tests.released.releases import FIRST, ITS_FOLDER, SECOND, THIRD


@pytest.fixture(params=[FIRST, SECOND, THIRD], ids=lambda release: release.commit)
def release(request):
    return request.param


@pytest.fixture
def folder(release, tmp_path):
    """Takes the place of the folder in which the files were written."""
    for source in (*release.folder.iterdir(), CA_FILE, GEO_FILE):
        shutil.copy(source, tmp_path)
    checkpoint = tmp_path / "scan.checkpoint"
    checkpoint.write_text(checkpoint.read_text().replace(ITS_FOLDER, str(tmp_path)))
    return tmp_path


@pytest.fixture
def released(postgres, folder):
    """The URL of the inventory, as that release left it."""
    url = postgres.new_database(migrated=False)
    dump = gzip.decompress((folder / "inventory.sql.gz").read_bytes()).decode()

    async def load():
        connection = await asyncpg.connect(url)
        await connection.execute(dump.replace(ITS_FOLDER, str(folder)))
        await connection.close()

    wait_for(load())
    yield url
    postgres.drop_database(url)
