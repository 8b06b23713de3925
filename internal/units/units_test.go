package units

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func check[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); got != want || err != nil {
			t.Errorf("%q: got %v, %v; want %v", text, got, err, want)
		}
	}
	for text, want := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want an error with %q", text, got, err, want)
		}
	}
}

func TestParseRate(t *testing.T) {
	check(t, ParseRate, map[string]int64{
		"100M": 100e6, "100m": 100e6, "1.5G": 1.5e9, "100 Mbit/s": 100e6, "100mbps": 100e6, "100Mb/s": 100e6,
		"64k": 64e3, "64000": 64e3, "1e9": 1e9, "1_000_000": 1e6, " 2\u00a0Gbps ": 2e9, ".5G": 5e8, "1Mibit/s": 1 << 20,
		"12MB/s": 96e6, "12 MBps": 96e6, "1MiB/s": 8 << 20, "10 MBit/s": 10e6, "max": 0, "MAX": 0,
	}, map[string]string{
		"100": "100M", "0": "max", "0M": "max", "100MB": "ambiguous", "100MBPS": "ambiguous", "1,5G": "ambiguous",
		"-1M": "negative", "": "not a rate", "fast": "not a rate", "NaN": "not a rate", "1.2.3M": "not a rate",
		"5 furlongs": "unknown unit", "1e30": "too large", "1e999": "too large",
	})
}

func TestParseSize(t *testing.T) {
	check(t, ParseSize, map[string]int64{
		"0": 0, "1408": 1408, "2GiB": 2 << 30, "2 gib": 2 << 30, "256Mi": 256 << 20, "500MB": 500e6, "500mb": 500e6,
		"64k": 64000, "1.5KiB": 1536, "10 bytes": 10,
	}, map[string]string{"10Mb": "ambiguous", "1,000": "ambiguous", "1.5": "whole", "1Mbit": "unknown unit", "1e7T": "too large"})
}

func TestParseShare(t *testing.T) {
	check(t, ParseShare,
		map[string]float64{"5%": 0.05, "5 %": 0.05, "0.05": 0.05, "0": 0, "150%": 1.5, "0.5%": 0.005},
		map[string]string{"5": "5%", "1": "ambiguous", "0,5%": "ambiguous", "-5%": "negative", "5x": "not a share", "%": "not a share"})
}

func TestParseDuration(t *testing.T) {
	check(t, ParseDuration, map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "1h30m": 90 * time.Minute, "1 hour 30 min": 90 * time.Minute, "1.5H": 90 * time.Minute,
		"250ms": 250 * time.Millisecond, "7d": 168 * time.Hour, "10µs": 10 * time.Microsecond,
	}, map[string]string{"30": "30s", "1h30": "not a duration", "2 months": "units are", "-1s": "negative", "": "not a duration", "99999w": "too large"})
}

func TestFormat(t *testing.T) {
	for _, c := range [][2]string{
		{FormatRate(0), "max"}, {FormatRate(100e6), "100 Mbit/s"}, {FormatRate(1234e6), "1.23 Gbit/s"}, {FormatRate(999_900), "1 Mbit/s"},
		{FormatSize(0), "0 B"}, {FormatSize(1023), "1023 B"}, {FormatSize(1536), "1.5 KiB"}, {FormatSize(256 << 20), "256 MiB"},
		{FormatShare(0.07), "7%"}, {Size(1408).String(), "1408"}, {Rate(1e9).String(), "1 Gbit/s"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

// readsBack requires that whatever a value accepts, it prints in a form that it accepts again.
func readsBack[T interface {
	~int64 | ~float64
	fmt.Stringer
}, P interface {
	*T
	UnmarshalText(text []byte) error
}](t *testing.T, text string, tolerance float64) {
	t.Helper()
	var first, second T
	if P(&first).UnmarshalText([]byte(text)) != nil || float64(first) > 1<<50 {
		return
	}
	err := P(&second).UnmarshalText([]byte(first.String()))
	if diff := float64(max(first, second) - min(first, second)); err != nil || first < 0 || diff > tolerance*max(1, float64(first)) {
		t.Errorf("%q is %v, which reads back as %v, %v", text, first, second, err)
	}
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{"1.5G", "1234567", "max", "2GiB", "0.3%", "1h0.5s"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		readsBack[Rate](t, text, 0)
		readsBack[Size](t, text, 0)
		readsBack[Share](t, text, 1e-7)
		readsBack[Duration](t, text, 0)
	})
}
