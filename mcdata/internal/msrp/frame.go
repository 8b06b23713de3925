package msrp

import (
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"strconv"
)

// Status codes of RFC 4975 section 10.
const (
	StatusOK              = 200
	StatusBadRequest      = 400
	StatusForbidden       = 403
	StatusStopSending     = 413
	StatusUnsupportedType = 415
	StatusNoSession       = 481
	StatusUnknownMethod   = 501
	StatusAlreadyBound    = 506
)

// Octets is the media type of opaque bytes, and OctetsHeader its Content-Type.
// The parameter (RFC 2046) says nothing new, but without one Wireshark takes a
// semicolon near the start of a body for the header's, and gives up on the frame.
const (
	Octets       = "application/octet-stream"
	OctetsHeader = Octets + ";padding=0"
)

// Continuation flags, which close an end-line.
const (
	flagLast    = '$'
	flagMore    = '+'
	flagAborted = '#'
)

const (
	methodSend   = "SEND"
	methodReport = "REPORT"
	endLineStart = "-------"
	// unknown stands for "*" in a Byte-Range.
	unknown = -1
)

var (
	// ErrMalformed marks bytes that are not MSRP. They end the connection,
	// since the start of the next frame cannot be found.
	ErrMalformed = errors.New("malformed MSRP frame")
	// ErrAborted is what reading a message gives once its sender has given it up.
	ErrAborted = errors.New("the sender aborted the transfer")
	// ErrClosed means that either end closed the session in good order.
	ErrClosed = errors.New("the MSRP session is closed")
)

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMalformed, fmt.Sprintf(format, args...))
}

// StatusError is a refusal, in a response or a REPORT. A Handler returns one to
// choose what the peer is told.
type StatusError struct {
	Code    int
	Comment string
}

func (e *StatusError) Error() string { return fmt.Sprintf("MSRP status %d: %s", e.Code, e.Comment) }

// byteRange counts from 1, and includes its end.
type byteRange struct{ start, end, total int64 }

var rangeSyntax = regexp.MustCompile(`^(\d{1,18})-(\d{1,18}|\*)/(\d{1,18}|\*)$`)

func parseByteRange(s string) (byteRange, error) {
	m := rangeSyntax.FindStringSubmatch(s)
	if m == nil {
		return byteRange{}, malformed("Byte-Range %.60q is not start-end/total", s)
	}
	number := func(s string) int64 {
		n, err := strconv.ParseInt(s, 10, 64)
		if err != nil {
			return unknown
		}
		return n
	}
	r := byteRange{number(m[1]), number(m[2]), number(m[3])}
	if r.start < 1 || r.end != unknown && r.end < r.start-1 || r.total != unknown && max(r.end, r.start-1) > r.total {
		return byteRange{}, malformed("Byte-Range %s is impossible", s)
	}
	return r, nil
}

func (r byteRange) String() string {
	number := func(n int64) string {
		if n == unknown {
			return "*"
		}
		return strconv.FormatInt(n, 10)
	}
	return number(r.start) + "-" + number(r.end) + "/" + number(r.total)
}

// frame is a request or a response without its body (RFC 4975 section 9):
//
//	MSRP <id> SEND | REPORT | <status> [comment]
//	To-Path, From-Path, other headers
//	[Content-Type, an empty line, the body]
//	-------<id><flag>
type frame struct {
	id            string
	method        string // empty in a response
	status        int    // of a response, or the Status header of a REPORT
	comment       string
	to, from      string
	messageID     string
	bytes         byteRange // zero if absent
	successReport bool
	failureReport string // "", "yes", "no" or "partial"
	contentType   string
	hasBody       bool
	flag          byte // when reading, known only once the body has been read
}

// newID returns a transaction or message ID. It has 80 random bits.
func newID() string { return rand.Text()[:16] }

// appendTo appends the whole frame.
func (f *frame) appendTo(b, body []byte) []byte {
	if f.method == "" {
		b = fmt.Appendf(b, "MSRP %s %03d%s\r\n", f.id, f.status, comment(f.comment))
	} else {
		b = fmt.Appendf(b, "MSRP %s %s\r\n", f.id, f.method)
	}
	b = fmt.Appendf(b, "To-Path: %s\r\nFrom-Path: %s\r\n", f.to, f.from)
	if f.messageID != "" {
		b = fmt.Appendf(b, "Message-ID: %s\r\n", f.messageID)
	}
	if f.successReport {
		b = append(b, "Success-Report: yes\r\n"...)
	}
	if f.bytes.start > 0 {
		b = fmt.Appendf(b, "Byte-Range: %s\r\n", f.bytes)
	}
	if f.method == methodReport {
		b = fmt.Appendf(b, "Status: 000 %03d%s\r\n", f.status, comment(f.comment))
	}
	if f.hasBody {
		b = fmt.Appendf(b, "Content-Type: %s\r\n\r\n", f.contentType)
		b = append(append(b, body...), "\r\n"...)
	}
	return fmt.Appendf(b, "%s%s%c\r\n", endLineStart, f.id, f.flag)
}

// comment makes any text fit after a status code: one short line of ASCII.
func comment(s string) string {
	if s == "" {
		return ""
	}
	b := []byte(s[:min(len(s), 200)])
	for i, c := range b {
		if c < ' ' || c > '~' {
			b[i] = '?'
		}
	}
	return " " + string(b)
}

// response answers a request, or is nil if the request asked for no such answer.
func (f *frame) response(from string, status int, text string) *frame {
	if f.failureReport == "no" || f.failureReport == "partial" && status == StatusOK {
		return nil
	}
	return &frame{id: f.id, status: status, comment: text, to: f.from, from: from, flag: flagLast}
}
