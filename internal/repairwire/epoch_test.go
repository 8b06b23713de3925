package repairwire

import "testing"

func TestOnlyRunsOfOneSeriesShareItsName(t *testing.T) {
	first, second := NewEpoch("a"), NewEpoch("a")
	if first == second || Series(first) != Series(second) || Series(first) == Series(NewEpoch("b")) {
		t.Errorf("two runs of a series are %s and %s", first, second)
	}
	if first, second = NewEpoch(""), NewEpoch(""); Series(first) == Series(second) {
		t.Error("two runs without a series count as one")
	}
}
