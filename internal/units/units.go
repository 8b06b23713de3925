// Package units reads and prints rates, sizes, shares and durations as people
// type them. A value with two likely meanings is refused, and the error shows
// how to write each.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var quantity = regexp.MustCompile(`^\+?((?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d.,]*)$`)

// tidy trims s and turns the no-break spaces of pasted text into plain ones.
func tidy(s string) string { return strings.Join(strings.Fields(s), " ") }

// split parts a quantity into its number and its unit.
func split(kind, s, example string) (number float64, digits, unit string, err error) {
	s = tidy(s)
	m := quantity.FindStringSubmatch(s)
	switch {
	case strings.HasPrefix(s, "-"):
		return 0, "", "", fmt.Errorf("%s %q is negative", kind, s)
	case strings.Contains(s, ","):
		return 0, "", "", fmt.Errorf("%s %q is ambiguous: use a point for decimals and no comma, as in %s", kind, s, example)
	case m == nil:
		return 0, "", "", fmt.Errorf("%q is not a %s such as %s", s, kind, example)
	}
	digits = strings.ReplaceAll(m[1], "_", "")
	if number, err = strconv.ParseFloat(digits, 64); err != nil {
		return 0, "", "", fmt.Errorf("%s %q is too large", kind, s)
	}
	return number, digits, strings.ReplaceAll(m[2], " ", ""), nil
}

// cutPrefix removes a decimal (k, M, G, T) or binary (Ki, Mi, Gi, Ti) prefix.
func cutPrefix(unit string) (factor float64, prefix, rest string) {
	if unit == "" {
		return 1, "", ""
	}
	power := strings.IndexByte("kKmMgGtT", unit[0])
	if power < 0 {
		return 1, "", unit
	}
	base, n := 1000.0, 1
	if len(unit) > 1 && (unit[1] == 'i' || unit[1] == 'I') {
		base, n = 1024, 2
	}
	return math.Pow(base, float64(power/2+1)), unit[:n], unit[n:]
}

func whole(kind, s string, v float64) (int64, error) {
	if v >= math.MaxInt64 {
		return 0, fmt.Errorf("%s %q is too large", kind, s)
	}
	return int64(math.Round(v)), nil
}

// minRate is the lowest rate in bits a second. Anything under it is far more
// likely a number whose prefix was left off.
const minRate = 1000

// ParseRate returns bits a second for text such as 100M, 1.5 Gbit/s, 100mbps
// or 12MB/s. "max" gives 0, which means no limit.
func ParseRate(s string) (int64, error) {
	switch strings.ToLower(tidy(s)) {
	case "max", "unlimited":
		return 0, nil
	}
	number, digits, unit, err := split("rate", s, "100M, 1.5Gbit/s or max")
	if err != nil {
		return 0, err
	}
	factor, prefix, rest := cutPrefix(unit)
	switch rest {
	case "B/s", "Bps":
		rest = "byte/s"
	case "B", "BPS", "B/S":
		return 0, fmt.Errorf("rate %q is ambiguous: write %s%sbit/s for bits or %[2]s%[3]sB/s for bytes", s, digits, prefix)
	}
	switch strings.ToLower(rest) {
	case "", "b", "bit", "bits", "bps", "b/s", "bit/s", "bits/s", "bitps", "bit/sec", "bits/sec":
	case "byte/s", "bytes/s", "byte/sec", "bytes/sec":
		factor *= 8
	default:
		return 0, fmt.Errorf("rate %q has an unknown unit: use bit/s or B/s, with k, M or G", s)
	}
	switch v := number * factor; {
	case v == 0:
		return 0, fmt.Errorf("rate %q would send nothing: write max for no limit", s)
	case v < minRate:
		return 0, fmt.Errorf("rate %q is under 1 kbit/s: write %sM for megabits a second", s, digits)
	default:
		return whole("rate", s, v)
	}
}

// ParseSize returns bytes for text such as 1408, 64k, 500 MB or 2GiB. Prefixes
// without an i are powers of 1000.
func ParseSize(s string) (int64, error) {
	number, digits, unit, err := split("size", s, "500MB or 2GiB")
	if err != nil {
		return 0, err
	}
	factor, prefix, rest := cutPrefix(unit)
	if rest == "b" && prefix != strings.ToLower(prefix) && len(prefix) == 1 {
		return 0, fmt.Errorf("size %q is ambiguous: b stands for bits; write %s%sB for bytes", s, digits, prefix)
	}
	switch strings.ToLower(rest) {
	case "", "b", "byte", "bytes":
	default:
		return 0, fmt.Errorf("size %q has an unknown unit: use B, kB, MB, GB, TB, KiB, MiB, GiB or TiB", s)
	}
	if factor == 1 && number != math.Trunc(number) {
		return 0, fmt.Errorf("size %q is not a whole number of bytes", s)
	}
	return whole("size", s, number*factor)
}

// ParseShare returns a fraction for text such as 5% or 0.05. It allows more
// than 100%, as a share of repair may be; the caller checks its own limit.
func ParseShare(s string) (float64, error) {
	number, digits, unit, err := split("share", s, "5% or 0.05")
	switch {
	case err != nil:
		return 0, err
	case unit == "%" || strings.EqualFold(unit, "percent"):
		return number / 100, nil
	case unit != "":
		return 0, fmt.Errorf("%q is not a share such as 5%% or 0.05", s)
	case number >= 1:
		return 0, fmt.Errorf("share %q is ambiguous: write %s%% or a fraction under 1", s, digits)
	}
	return number, nil
}

var (
	durationTerm = regexp.MustCompile(`^(\d+\.?\d*|\.\d+) ?([a-zµμ]+) ?`)
	timeUnits    = map[time.Duration]string{
		time.Nanosecond:  " ns ",
		time.Microsecond: " us µs μs ",
		time.Millisecond: " ms msec millisecond milliseconds ",
		time.Second:      " s sec secs second seconds ",
		time.Minute:      " m min mins minute minutes ",
		time.Hour:        " h hr hrs hour hours ",
		24 * time.Hour:   " d day days ",
		168 * time.Hour:  " w week weeks ",
	}
)

func timeUnit(name string) time.Duration {
	for unit, names := range timeUnits {
		if strings.Contains(names, " "+name+" ") {
			return unit
		}
	}
	return 0
}

// ParseDuration reads text such as 90s, 1h30m, 2 min or 7d. Only 0 may go
// without a unit.
func ParseDuration(s string) (time.Duration, error) {
	rest := strings.ToLower(tidy(s))
	if !durationTerm.MatchString(rest) {
		number, digits, unit, err := split("duration", s, "90s, 5m or 1.5h")
		if err != nil || (number == 0 && unit == "") {
			return 0, err
		}
		return 0, fmt.Errorf("duration %q is ambiguous: write %ss for seconds or %[2]sm for minutes", s, digits)
	}
	var total float64
	for rest != "" {
		m := durationTerm.FindStringSubmatch(rest)
		if m == nil || timeUnit(m[2]) == 0 {
			return 0, fmt.Errorf("%q is not a duration such as 90s, 5m or 1.5h: the units are ms, s, m, h, d and w", s)
		}
		number, _ := strconv.ParseFloat(m[1], 64) // an overflow gives +Inf, refused below
		total += number * float64(timeUnit(m[2]))
		rest = rest[len(m[0]):]
	}
	n, err := whole("duration", s, total)
	return time.Duration(n), err
}

// FormatRate prints bits a second to three digits, or "max" for 0.
func FormatRate(bitsPerSecond int64) string {
	if bitsPerSecond == 0 {
		return "max"
	}
	return scaled(float64(bitsPerSecond), 1000, "bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s")
}

// FormatSize prints bytes to three digits, with a binary prefix.
func FormatSize(bytes int64) string {
	return scaled(float64(bytes), 1024, "B", "KiB", "MiB", "GiB", "TiB")
}

// FormatShare prints a fraction as a percentage.
func FormatShare(share float64) string {
	return strconv.FormatFloat(math.Round(share*1e8)/1e6, 'f', -1, 64) + "%"
}

func scaled(v, base float64, names ...string) string {
	for len(names) > 1 && math.Round(math.Abs(v)) >= base {
		v, names = v/base, names[1:]
	}
	precision := 1.0
	for limit := 100.0; limit > math.Abs(v) && limit > 1; limit /= 10 {
		precision *= 10
	}
	return strconv.FormatFloat(math.Round(v*precision)/precision, 'f', -1, 64) + " " + names[0]
}
