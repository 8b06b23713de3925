package pool

import (
	"net/netip"
	"testing"
)

func TestTMGIsStayApartWhenTheCountWraps(t *testing.T) {
	p, err := New(netip.MustParsePrefix("239.193.0.0/16"), 4001)
	if err != nil {
		t.Fatal(err)
	}
	p.Restore(1, Channel{}, Use{})
	p.SetLent(map[int]bool{2: true})
	count := int64(MaxService - 1)
	next := func() int64 { count++; return count }
	if first, second := p.Draw(next), p.Draw(next); first != MaxService || second&MaxService != 3 {
		t.Errorf("drew %#x and %#x", first, second)
	}
}
