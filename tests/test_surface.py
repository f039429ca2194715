from tests import surface


def test_nothing_public_has_gone_or_changed():
    assert not sorted(surface.stored() - surface.facts()), "this would break users' programs"


def test_everything_public_is_on_record():
    assert not sorted(surface.facts() - surface.stored()), "run `python -m tests.surface`"
