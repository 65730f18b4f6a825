"""The count of a compiled program's work, which `benchmarks.device` reports for an H100."""

from benchmarks.device.h100 import Work, count_work

PROGRAM = """
%inside_a_fusion (x: f64[5]) -> f64[5] {
  ROOT %copy.9 = f64[5]{0} copy(%x)
}

%test (x: f64[5]) -> pred[] {
  ROOT %a = pred[] fusion(%x), kind=kLoop, calls=%inside_a_fusion
}

%rare (x: f64[5]) -> f64[5] {
  ROOT %b = f64[5]{0} custom-call(%x), custom_call_target="cublas"
}

%inner (x: f64[5]) -> f64[5] {
  ROOT %c = f64[5]{0} fusion(%x), kind=kLoop, calls=%inside_a_fusion
}

%sweep (x: f64[5]) -> f64[5] {
  %d = (f64[5]{0}, s32[5]{0}) fusion(%x), kind=kInput, calls=%inside_a_fusion
  %e = f64[5]{0} get-tuple-element(%d), index=0
  %f = f64[5]{0} copy(%e)
  %g = f64[5]{0} while(%f), condition=%test, body=%inner, backend_config={"known_trip_count":{}}
  %h = f64[5]{0} while(%g), condition=%test, body=%inner
  ROOT %i = f64[5]{0} conditional(%p, %h), branch_computations={%rare}
}

ENTRY %main (x: f64[5]) -> f64[5] {
  ROOT %j = f64[5]{0} while(%x), condition=%test, body=%sweep
}
"""


def test_launches_and_waits_are_counted_through_loops_and_branches():
    whole, sweep = count_work(PROGRAM)
    assert whole == Work(launches=8, loops=3, unknown=2, branches=1)
    assert sweep == Work(launches=6, loops=2, unknown=1, branches=1)
