package hashindex

import (
	"errors"
	"math"
	"testing"
)

func TestCollidingKeysStayApart(t *testing.T) {
	x, records := Index{}, []string{"a", "b", "c", "b"}
	find := func(key string) (uint32, bool) {
		slot, found, _ := x.Find(math.MaxUint32, func(n uint32) (bool, error) { return records[n] == key, nil })
		return slot, found
	}
	for n, key := range records {
		slot, _ := find(key)
		x[slot] = uint32(n)
	}
	for key, want := range map[string]uint32{"a": 0, "b": 3, "c": 2} {
		if slot, found := find(key); !found || x[slot] != want {
			t.Errorf("%s: record %d, found %v; want %d", key, x[slot], found, want)
		}
	}
	if _, found := find("d"); found {
		t.Error("found a key that was never stored")
	}
	broken := errors.New("unreadable")
	if _, found, err := x.Find(0, func(uint32) (bool, error) { return true, broken }); found || !errors.Is(err, broken) {
		t.Errorf("found %v, error %v", found, err)
	}
}
