package flute

import (
	"math"
	"math/rand/v2"
	"testing"
)

func TestEntryTableActsAsAMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	table, model := entryTable{}, map[toi]uint64{}
	for step := range uint64(5000) {
		id := toi{rng.Uint64N(2), math.MaxUint64 - 20 + rng.Uint64N(40)}
		want, there := model[id]
		switch e := table.get(id); {
		case there != (e != nil) || there && e.fingerprint != want:
			t.Fatalf("step %d: %v has %+v, want %d, %v", step, id, e, want, there)
		case there:
			table.remove(id)
			delete(model, id)
		default:
			table.add(id).fingerprint, model[id] = step, step
		}
	}
	for id, e := range table.all() {
		if want, there := model[id]; !there || e.fingerprint != want {
			t.Errorf("%v has %+v, want %d, %v", id, e, want, there)
		}
		table.remove(id)
		delete(model, id)
	}
	if len(table)+len(model) > 0 {
		t.Errorf("%d pages are left, and %d entries were not listed", len(table), len(model))
	}
}
