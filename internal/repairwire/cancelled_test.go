package repairwire

import (
	"slices"
	"testing"
)

func TestCancelled(t *testing.T) {
	c := ParseCancelled("3, 7-9,12")
	for toi := range uint64(14) {
		if want := slices.Contains([]uint64{3, 7, 8, 9, 12}, toi); c.Has(toi) != want {
			t.Errorf("%v has %d: %v", c, toi, !want)
		}
	}
	for _, faulty := range []string{"", "3,", "3-", "-3", "9-7", "7,3", "1-5,5", "3,x", "1-18446744073709551616"} {
		if c := ParseCancelled(faulty); c != nil {
			t.Errorf("%q was read as %v", faulty, c)
		}
	}
}

func FuzzCancelled(f *testing.F) {
	f.Add("3,7-12")
	f.Fuzz(func(t *testing.T, value string) {
		c := ParseCancelled(value)
		if again := ParseCancelled(c.String()); !slices.Equal(c, again) || len(c) > MaxCancelledRuns {
			t.Errorf("%q was read as %v, and then as %v", value, c, again)
		}
	})
}
