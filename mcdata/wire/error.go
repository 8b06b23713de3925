package wire

import "fmt"

// Code classifies a refusal, whatever the transport.
type Code string

// The codes.
const (
	Invalid         Code = "invalid"
	Unauthenticated Code = "unauthenticated"
	Forbidden       Code = "forbidden"
	NotFound        Code = "not-found"
	Conflict        Code = "conflict"
	TooLarge        Code = "too-large"
	Full            Code = "full"        // the storage pool
	Unavailable     Code = "unavailable" // worth trying again
)

// Error is a refusal. The refused request had no effect.
type Error struct {
	Code    Code   `json:"code"`
	Element string `json:"element,omitempty"` // the JSON name of the element at fault
	Message string `json:"message"`
}

// Errorf returns an *Error.
func Errorf(code Code, element, format string, args ...any) error {
	return &Error{Code: code, Element: element, Message: fmt.Sprintf(format, args...)}
}

// Error names the element at fault, if there is one, and then the cause.
func (e *Error) Error() string {
	if e.Element == "" {
		return e.Message
	}
	return e.Element + ": " + e.Message
}
