package xmb

import "fmt"

// Error is the standard's error body. A [Client] returns one for every refusal,
// and a [Backend] returns one to choose the status.
type Error struct {
	Code    int    `json:"code"`    // the HTTP status
	Message string `json:"message"` // starts with the property at fault, if there is one
}

// Errorf returns an *Error with the given HTTP status.
func Errorf(status int, format string, args ...any) error {
	return &Error{Code: status, Message: fmt.Sprintf(format, args...)}
}

// Error gives the status and the message.
func (e *Error) Error() string {
	return fmt.Sprintf("xMB status %d: %s", e.Code, e.Message)
}
