package diameter

import "fmt"

// The result codes of RFC 6733 7.1 that applications use.
const (
	UnknownSessionID      = 5002
	AuthorizationRejected = 5003
	UnableToComply        = 5012
)

const (
	success                = 2001
	commandUnsupported     = 3001
	unableToDeliver        = 3002
	realmNotServed         = 3003
	tooBusy                = 3004
	applicationUnsupported = 3007
	invalidHeaderBits      = 3008
	unknownPeer            = 3010
	avpUnsupported         = 5001
	invalidAVPValue        = 5004
	missingAVP             = 5005
	avpOccursTooManyTimes  = 5009
	noCommonApplication    = 5010
	unsupportedVersion     = 5011
	invalidAVPLength       = 5014
	invalidMessageLength   = 5015
	noCommonSecurity       = 5017
)

// Error is a result other than success, ours or a peer's.
type Error struct {
	Code         uint32
	Experimental bool // the code is the application's own
	Message      string
	failed       *AVP
}

// Errorf returns the Error with which a Handler refuses a request.
func Errorf(code uint32, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string {
	if e.Message == "" {
		return fmt.Sprintf("Diameter result %d", e.Code)
	}
	return fmt.Sprintf("Diameter result %d: %.200q", e.Code, e.Message)
}

// Protocol reports whether the request did not reach the application (7.1.3).
func (e *Error) Protocol() bool { return !e.Experimental && e.Code/1000 == 3 }

// Permanent reports whether asking again is of no use (7.1.5).
func (e *Error) Permanent() bool { return e.Code/1000 == 5 }

// Transient reports whether the peer asks to be tried later (7.1.3, 7.1.4).
func (e *Error) Transient() bool { return e.Code == tooBusy || e.Code/1000 == 4 }

func (e *Error) avps() []AVP {
	avps := []AVP{resultCode.Uint(e.Code), errorMessage.Text(e.Message)}
	if e.failed != nil {
		avps = append(avps, failedAVP.Group(*e.failed))
	}
	return avps
}

// result returns an *Error for an answer that tells of a failure.
func (m *Message) result() error {
	e := &Error{Code: m.Uint(resultCode), Message: m.Text(errorMessage)}
	if !m.Has(resultCode) {
		e.Code, e.Experimental = m.Group(experimentalResult).Uint(experimentalResultCode), true
	}
	switch fault := m.Err(); {
	case fault != nil:
		return fmt.Errorf("the answer is malformed: %s", m.fault.first.Message)
	case e.Code == 0:
		return fmt.Errorf("the answer to command %d has no result code", m.Command)
	case e.Code/1000 == 2:
		return nil
	}
	return e
}
