package msrp

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
)

// maxOpen bounds the messages whose chunks a peer may interleave.
const maxOpen = 8

// Message is a message that is still arriving.
type Message struct {
	ContentType string
	// Size is the total that the sender declared, or -1.
	Size int64
	// Body ends in io.EOF only if the whole message came.
	Body io.Reader
}

// Handler takes one message, and is called when its first chunk begins. The
// sender gets a success report if it returns nil having read all of it, and
// otherwise its error. The next frame after a message's last is not read until
// its Handler returns, so messages are handled in order. ctx ends with the session.
type Handler func(ctx context.Context, m *Message) error

type incoming struct {
	pipe     *io.PipeWriter
	total    int64
	received int64
	refusal  *StatusError
	result   chan error
}

// receiveChunk handles a SEND whose head has been read.
func (s *Session) receiveChunk(f *frame) error {
	if f.bytes.start == 0 {
		f.bytes = byteRange{1, unknown, unknown}
	}
	m := s.open[f.messageID]
	if m == nil && !f.hasBody { // binds the connection, or keeps it alive
		s.respond(f, StatusOK, "OK")
		return nil
	}
	if m == nil {
		if refusal := s.admit(f); refusal != nil {
			err := s.in.body(f, discard)
			s.respond(f, refusal.Code, refusal.Comment)
			return err
		}
		m = s.begin(f)
	}
	if err := s.readChunk(f, m); err != nil {
		return err
	}
	if m.refusal != nil || f.flag != flagMore {
		s.finish(f, m)
	} else {
		s.respond(f, StatusOK, "OK")
	}
	return nil
}

func (s *Session) admit(f *frame) *StatusError {
	switch {
	case s.config.Handler == nil:
		return &StatusError{StatusForbidden, "this end only sends"}
	case !accepts(s.config.AcceptTypes, f.contentType):
		return &StatusError{StatusUnsupportedType, "accepted types: " + strings.Join(s.config.AcceptTypes, " ")}
	case f.bytes.total > s.config.MaxSize:
		return s.tooLarge()
	case f.bytes.start != 1:
		return &StatusError{StatusStopSending, "this message was refused, or its first chunk is missing"}
	case len(s.open) >= maxOpen:
		return &StatusError{StatusStopSending, fmt.Sprintf("more than %d unfinished messages", maxOpen)}
	}
	return nil
}

func (s *Session) tooLarge() *StatusError {
	return &StatusError{StatusStopSending, fmt.Sprintf("a message may have at most %d bytes", s.config.MaxSize)}
}

func accepts(patterns []string, contentType string) bool {
	name, _, _ := strings.Cut(contentType, ";")
	name = strings.TrimSpace(name)
	major, _, _ := strings.Cut(name, "/")
	for _, p := range patterns {
		if p == "*" || strings.EqualFold(p, name) || strings.EqualFold(p, major+"/*") {
			return true
		}
	}
	return false
}

func (s *Session) begin(f *frame) *incoming {
	body, pipe := io.Pipe()
	m := &incoming{pipe: pipe, total: f.bytes.total, result: make(chan error, 1)}
	s.open[f.messageID] = m
	message := &Message{ContentType: f.contentType, Size: m.total, Body: body}
	s.handlers.Go(func() {
		err := s.config.Handler(s.ctx, message)
		m.result <- err
		if err == nil {
			err = errors.New("the message is longer than expected")
		}
		_ = body.CloseWithError(err)
	})
	return m
}

// readChunk passes a chunk to its message's handler, or sets m.refusal.
func (s *Session) readChunk(f *frame, m *incoming) error {
	if m.total == unknown {
		m.total = f.bytes.total
	}
	switch {
	case f.bytes.start != m.received+1:
		m.refusal = &StatusError{StatusBadRequest, fmt.Sprintf("a chunk starts at byte %d, not %d", f.bytes.start, m.received+1)}
	case f.bytes.total != unknown && f.bytes.total != m.total:
		m.refusal = &StatusError{StatusBadRequest, "the message's total size changed"}
	}
	err := s.in.body(f, func(b []byte) {
		if m.refusal != nil {
			return
		}
		m.received += int64(len(b))
		if m.total != unknown && m.received > m.total {
			m.refusal = &StatusError{StatusBadRequest, fmt.Sprintf("more than the declared %d bytes", m.total)}
		} else if m.received > s.config.MaxSize {
			m.refusal = s.tooLarge()
		} else if _, err := m.pipe.Write(b); err != nil {
			m.refusal = asStatus(err)
		}
		if m.refusal != nil { // a chunk may be endless, so the handler does not wait for its end
			_ = m.pipe.CloseWithError(m.refusal)
		}
	})
	if err == nil && m.refusal == nil && f.flag == flagLast && m.total != unknown && m.received != m.total {
		m.refusal = &StatusError{StatusBadRequest, fmt.Sprintf("the message ended after %d of %d bytes", m.received, m.total)}
	}
	return err
}

// finish ends a message at chunk f, and tells its sender how it went.
func (s *Session) finish(f *frame, m *incoming) {
	delete(s.open, f.messageID)
	switch {
	case m.refusal != nil:
		s.respond(f, m.refusal.Code, m.refusal.Comment)
		_ = m.pipe.CloseWithError(m.refusal)
	case f.flag == flagAborted:
		s.respond(f, StatusOK, "OK")
		_ = m.pipe.CloseWithError(ErrAborted)
	default:
		s.respond(f, StatusOK, "OK")
		_ = m.pipe.Close()
	}
	err := <-m.result
	if m.refusal != nil || f.flag == flagAborted || err == nil && !f.successReport || err != nil && f.failureReport == "no" {
		return
	}
	status := &StatusError{StatusOK, "OK"}
	if err != nil {
		status = asStatus(err)
	}
	s.queue(&frame{
		id: newID(), method: methodReport, to: f.from, from: s.local.String(), messageID: f.messageID,
		bytes: byteRange{1, m.received, m.received}, status: status.Code, comment: status.Comment, flag: flagLast,
	})
}

func asStatus(err error) *StatusError {
	if status, ok := errors.AsType[*StatusError](err); ok {
		return status
	}
	return &StatusError{StatusStopSending, err.Error()}
}
