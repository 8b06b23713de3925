package units

import (
	"strconv"
	"time"
)

// The types here serve as command-line flags (pflag.Value) and as fields of
// configuration files. Set reads back what String prints.

func set[T, V ~int64 | ~float64](dst *T, parse func(string) (V, error), s string) error {
	v, err := parse(s)
	if err == nil {
		*dst = T(v)
	}
	return err
}

// exact returns the short form of v if that reads back as v, or else its digits.
func exact(v int64, format func(int64) string, parse func(string) (int64, error)) string {
	if back, err := parse(format(v)); err == nil && back == v {
		return format(v)
	}
	return strconv.FormatInt(v, 10)
}

// Rate is bits a second; 0 means no limit.
type Rate int64

func (r Rate) String() string { return exact(int64(r), FormatRate, ParseRate) }

// Set reads text as ParseRate does.
func (r *Rate) Set(text string) error { return set(r, ParseRate, text) }

// Type names the value in a command's help.
func (Rate) Type() string { return "rate" }

// UnmarshalText is Set.
func (r *Rate) UnmarshalText(text []byte) error { return r.Set(string(text)) }

// MarshalText is String.
func (r Rate) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// Size is a number of bytes.
type Size int64

func (s Size) String() string { return exact(int64(s), FormatSize, ParseSize) }

// Set reads text as ParseSize does.
func (s *Size) Set(text string) error { return set(s, ParseSize, text) }

// Type names the value in a command's help.
func (Size) Type() string { return "size" }

// UnmarshalText is Set.
func (s *Size) UnmarshalText(text []byte) error { return s.Set(string(text)) }

// MarshalText is String.
func (s Size) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// Share is a fraction: 0.05 is 5%.
type Share float64

func (s Share) String() string { return FormatShare(float64(s)) }

// Set reads text as ParseShare does.
func (s *Share) Set(text string) error { return set(s, ParseShare, text) }

// Type names the value in a command's help.
func (Share) Type() string { return "share" }

// UnmarshalText is Set.
func (s *Share) UnmarshalText(text []byte) error { return s.Set(string(text)) }

// MarshalText is String.
func (s Share) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// Duration is a span of time.
type Duration time.Duration

func (d Duration) String() string { return time.Duration(d).String() }

// Set reads text as ParseDuration does.
func (d *Duration) Set(text string) error { return set(d, ParseDuration, text) }

// Type names the value in a command's help.
func (Duration) Type() string { return "duration" }

// UnmarshalText is Set.
func (d *Duration) UnmarshalText(text []byte) error { return d.Set(string(text)) }

// MarshalText is String.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.String()), nil }
