package msrp

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"
)

const (
	maxHeaderBytes = 4 << 10
	readBuffer     = 64 << 10
)

const ident = `[A-Za-z0-9][A-Za-z0-9.+%=-]{3,31}`

var (
	startSyntax  = regexp.MustCompile(`^MSRP (` + ident + `) (?:([A-Z]+)|(\d{3})(?: (.*))?)$`)
	statusSyntax = regexp.MustCompile(`^000 (\d{3})(?: (.*))?$`)
	identSyntax  = regexp.MustCompile(`^` + ident + `$`)
)

// reader cuts a stream into frames.
type reader struct {
	in     *bufio.Reader
	budget int // what is left of maxHeaderBytes
}

func newReader(r io.Reader, size int) *reader { return &reader{in: bufio.NewReaderSize(r, size)} }

// head reads a frame up to its body. It gives io.EOF only between frames. With
// an error after the start line comes the frame so far, which can be answered.
func (r *reader) head() (*frame, error) {
	if _, err := r.in.Peek(1); err != nil {
		return nil, err
	}
	r.budget = maxHeaderBytes
	line, err := r.line()
	if err != nil {
		return nil, err
	}
	m := startSyntax.FindStringSubmatch(line)
	if m == nil {
		return nil, malformed("%.60q is not a start line", line)
	}
	f := &frame{id: m[1], method: m[2], comment: comment(m[4])}
	f.status, _ = strconv.Atoi(m[3])
	if err := r.headers(f); err != nil {
		return f, err
	}
	f.comment = strings.TrimSpace(f.comment)
	return f, f.check()
}

func (r *reader) headers(f *frame) error {
	for {
		line, err := r.line()
		if err != nil {
			return err
		}
		if line == "" {
			f.hasBody = true
			return nil
		}
		if rest, ok := strings.CutPrefix(line, endLineStart); ok {
			if len(rest) != len(f.id)+1 || !strings.HasPrefix(rest, f.id) || !isFlag(rest[len(f.id)]) {
				return malformed("end-line %.60q does not close transaction %s", line, f.id)
			}
			f.flag = rest[len(f.id)]
			return nil
		}
		if err := f.setHeader(line); err != nil {
			return err
		}
	}
}

func (r *reader) line() (string, error) {
	b, err := r.in.ReadSlice('\n')
	if r.budget -= len(b); r.budget < 0 || errors.Is(err, bufio.ErrBufferFull) {
		return "", malformed("more than %d bytes of headers", maxHeaderBytes)
	}
	if err != nil {
		return "", midFrame(err)
	}
	line, ok := bytes.CutSuffix(b, []byte("\r\n"))
	if !ok || bytes.ContainsAny(line, "\r\x00") {
		return "", malformed("line %.60q has a stray control character or lacks CRLF", b)
	}
	return string(line), nil
}

func (f *frame) setHeader(line string) (err error) {
	name, value, ok := strings.Cut(line, ":")
	if !ok {
		return malformed("header %.60q has no colon", line)
	}
	value = strings.TrimSpace(value)
	switch strings.ToLower(name) {
	case "to-path":
		f.to = value
	case "from-path":
		f.from = value
	case "message-id":
		if f.messageID = value; !identSyntax.MatchString(value) {
			return malformed("Message-ID %.60q is not an identifier of 4 to 32 characters", value)
		}
	case "byte-range":
		f.bytes, err = parseByteRange(value)
	case "success-report":
		f.successReport = strings.EqualFold(value, "yes")
	case "failure-report":
		f.failureReport = strings.ToLower(value)
	case "content-type":
		f.contentType = value
	case "status":
		m := statusSyntax.FindStringSubmatch(value)
		if m == nil {
			return malformed("Status %.60q is not 000 and a code", value)
		}
		if f.method == methodReport {
			f.status, _ = strconv.Atoi(m[1])
			f.comment = comment(m[2])
		}
	}
	return err
}

func (f *frame) check() error {
	switch {
	case f.to == "" || f.from == "":
		return malformed("To-Path or From-Path is missing")
	case f.hasBody && f.method == "":
		return malformed("a response has a body")
	case f.hasBody && f.contentType == "":
		return malformed("a body has no Content-Type")
	case f.messageID == "" && (f.method == methodSend || f.method == methodReport):
		return malformed("%s has no Message-ID", f.method)
	case f.method == methodReport && f.status == 0:
		return malformed("REPORT has no Status")
	}
	return nil
}

func isFlag(c byte) bool { return c == flagLast || c == flagMore || c == flagAborted }

// body passes the body of f to emit as it arrives, and sets f.flag. A chunk has
// no length, so the last bytes read are held back while they could be the start
// of its end-line.
func (r *reader) body(f *frame, emit func([]byte)) error {
	if !f.hasBody {
		return nil
	}
	marker := []byte("\r\n" + endLineStart + f.id)
	whole := len(marker) + len("$\r\n")
	for {
		if _, err := r.in.Peek(whole); err != nil {
			return midFrame(err)
		}
		b, _ := r.in.Peek(r.in.Buffered())
		n := bytes.Index(b, marker)
		switch {
		case n == 0 && isFlag(b[len(marker)]) && string(b[len(marker)+1:whole]) == "\r\n":
			f.flag = b[len(marker)]
			_, err := r.in.Discard(whole)
			return err
		case n == 0: // data that only begins like the end-line
			n = len(marker)
		case n < 0:
			n = len(b) - len(marker) + 1
		}
		emit(b[:n])
		_, _ = r.in.Discard(n) // these bytes are buffered
	}
}

func discard([]byte) {}

func midFrame(err error) error {
	if errors.Is(err, io.EOF) {
		return malformed("the connection ended inside a frame")
	}
	return err
}
