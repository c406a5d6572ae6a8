"""Pickle format 1's Preconditioners and potential again, in the installed release's format."""

import gzip
import pickle
from pathlib import Path

from pymc_mala._storage import migrations

DATA, NAME = Path(__file__).parent, "preconditioners.pickle.gz"

if __name__ == "__main__":
    values = pickle.loads(gzip.decompress((DATA / "format-1" / NAME).read_bytes()))
    if not (path := DATA / f"format-{migrations.FORMAT}" / NAME).exists():
        path.write_bytes(gzip.compress(pickle.dumps(values), mtime=0))
