"""Each piece of the learner's state has one writer, and its settings have none."""

import ast
import dataclasses

import pytest
from support import ROOT, sizes_for

# The plain records that one file keeps and updates, by the names that it gives them.
OWN_RECORDS = {
    "_bank.py": {"source"},
    "_clustering.py": {"member", "summary"},
    "_guided.py": {"frames", "model"},
    "_ilrma_fastmnmf.py": {"ilrma", "model"},
    "_tracklets.py": {"tracklet", "latest"},
    "_trial.py": {"model"},
    "_window.py": {"view"},
}


def written_objects(source):
    """Those whose fields are set or deleted, or whose fields' items are."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute | ast.Subscript) and not isinstance(node.ctx, ast.Load):
            while isinstance(node, ast.Subscript):
                node = node.value
            if isinstance(node, ast.Attribute):
                yield ast.unparse(node.value)


def test_no_object_sets_anothers_fields():
    assert set(written_objects("self.a.b = c.d[0] = e[0] = 1")) == {"self.a", "c"}
    paths = [p for part in ("learn", "stream") for p in (ROOT / "streamsep" / part).rglob("*.py")]
    foreign = {
        (path.name, name)
        for path in paths
        for name in written_objects(path.read_text(encoding="utf-8"))
        if name not in {"self", *OWN_RECORDS.get(path.name, ())}
    }
    assert paths and not foreign


def test_settings_and_config_are_frozen_throughout():
    pending = [sizes_for(2)]
    for value in pending:
        fields = dataclasses.fields(value)
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(value, fields[0].name, 0)
        pending += filter(dataclasses.is_dataclass, (getattr(value, f.name) for f in fields))
    hash(pending[0])  # fails if any value is a list or another mutable container
