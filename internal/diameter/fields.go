package diameter

import (
	"slices"
	"time"

	"github.com/fiorix/go-diameter/v4/diam/datatype"
)

// Fields are the AVPs of a received message or of a group in it. One that is
// absent or malformed reads as zero. The message keeps the first fault for Err.
type Fields struct {
	avps  []AVP
	fault *fault
}

type fault struct{ first *Error }

// Err returns the first fault that reading the message has met, as an *Error.
func (f Fields) Err() error {
	if f.fault.first == nil {
		return nil
	}
	return f.fault.first
}

func (f Fields) fail(code uint32, culprit AVP, format string, args ...any) {
	if f.fault.first == nil {
		f.fault.first = Errorf(code, format, args...)
		f.fault.first.failed = &culprit
	}
}

// Invalid records that the value of an attribute is not one that it may have.
func (f Fields) Invalid(a Attribute, value []byte) {
	f.fail(invalidAVPValue, a.Bytes(value), "%s has a value that is not allowed", a.Name)
}

// Require records a fault if one of the attributes is absent.
func (f Fields) Require(attributes ...Attribute) {
	for _, a := range attributes {
		if !f.Has(a) {
			f.fail(missingAVP, a.Uint(0), "%s is missing", a.Name)
		}
	}
}

// Understand records a fault if an AVP with the M bit is not among the attributes.
func (f Fields) Understand(attributes ...Attribute) {
	for _, v := range f.avps {
		is := func(a Attribute) bool { return a.is(v) }
		if !v.Optional && !slices.ContainsFunc(attributes, is) && !slices.ContainsFunc(envelope, is) {
			f.fail(avpUnsupported, v, "AVP %d of vendor %d is not supported here", v.Code, v.Vendor)
		}
	}
}

// Has reports whether the attribute is present.
func (f Fields) Has(a Attribute) bool { return slices.ContainsFunc(f.avps, a.is) }

// All returns each value of an attribute that may be repeated.
func (f Fields) All(a Attribute) (values [][]byte) {
	for _, v := range f.avps {
		if a.is(v) {
			values = append(values, v.Value)
		}
	}
	return values
}

// Bytes returns the value of an attribute that may occur once.
func (f Fields) Bytes(a Attribute) []byte {
	values := f.All(a)
	if len(values) > 1 {
		f.fail(avpOccursTooManyTimes, a.Bytes(values[1]), "%s may occur only once", a.Name)
	}
	if len(values) == 0 {
		return nil
	}
	return values[0]
}

// Text is Bytes for a string.
func (f Fields) Text(a Attribute) string { return string(f.Bytes(a)) }

// Sized reports whether a value has the length that it must, and records a fault if not.
func (f Fields) Sized(a Attribute, value []byte, length int) bool {
	if len(value) != length {
		f.fail(invalidAVPLength, a.Bytes(make([]byte, length)), "%s has %d bytes, not %d", a.Name, len(value), length)
	}
	return len(value) == length
}

func (f Fields) uint(a Attribute, value []byte) uint32 {
	if !f.Sized(a, value, 4) {
		return 0
	}
	n, _ := datatype.DecodeUnsigned32(value) // the length is right
	return uint32(n.(datatype.Unsigned32))
}

// Uint returns an Unsigned32 or an Enumerated.
func (f Fields) Uint(a Attribute) uint32 {
	if !f.Has(a) {
		return 0
	}
	return f.uint(a, f.Bytes(a))
}

// Uints is Uint for an attribute that may be repeated.
func (f Fields) Uints(a Attribute) (list []uint32) {
	for _, value := range f.All(a) {
		list = append(list, f.uint(a, value))
	}
	return list
}

// Within is Uint for an attribute whose values have a range.
func (f Fields) Within(a Attribute, low, high uint32) uint32 {
	n := f.Uint(a)
	if f.Has(a) && (n < low || n > high) {
		f.Invalid(a, f.Bytes(a))
	}
	return n
}

// Time returns a Time.
func (f Fields) Time(a Attribute) time.Time {
	if !f.Has(a) || !f.Sized(a, f.Bytes(a), 4) {
		return time.Time{}
	}
	t, _ := datatype.DecodeTime(f.Bytes(a)) // the length is right
	return time.Time(t.(datatype.Time))
}

func (f Fields) group(a Attribute, value []byte) Fields {
	members, broken := decodeAVPs(value)
	if broken != nil {
		f.fail(invalidAVPLength, a.Group(), "an AVP in %s has a wrong length", a.Name)
	}
	return Fields{members, f.fault}
}

// Group returns the members of a Grouped AVP.
func (f Fields) Group(a Attribute) Fields { return f.group(a, f.Bytes(a)) }

// Groups is Group for an attribute that may be repeated.
func (f Fields) Groups(a Attribute) (list []Fields) {
	for _, value := range f.All(a) {
		list = append(list, f.group(a, value))
	}
	return list
}

// Features returns the first list of Supported-Features.
func (f Fields) Features() (bits uint32) {
	for _, list := range f.Groups(supportedFeatures) {
		if list.Uint(featureListID) == 1 {
			bits |= list.Uint(featureList)
		}
	}
	return bits
}
