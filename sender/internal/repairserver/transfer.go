package repairserver

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strconv"
	"sync"
	"time"

	"example.com/flutecast/flute"
)

var writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, chunkSize) }}

// answer counts what it writes, and gives up on a client that stops reading.
type answer struct {
	http.ResponseWriter
	count func(bytes int)
}

func (a *answer) Write(b []byte) (int, error) {
	_ = http.NewResponseController(a.ResponseWriter).SetWriteDeadline(time.Now().Add(stallTime)) // if it has deadlines
	n, err := a.ResponseWriter.Write(b)
	if a.count != nil {
		a.count(n)
	}
	return n, err
}

// transfer is one answer made from a transport object. It buffers a chunk, so
// that scattered symbols leave in large writes.
type transfer struct {
	*bufio.Writer
	w      http.ResponseWriter
	file   flute.File
	object io.ReaderAt
	head   bool
}

// transfer admits the request and opens the file for send. If the file has gone for good
// it calls missing.
func (s *Server) transfer(w http.ResponseWriter, r *http.Request, file flute.File, missing func(), send func(*transfer) error) {
	memory := int64(chunkSize)
	if file.OTI.SubBlocks > 1 {
		memory *= 2
	}
	release := s.admit(w, r, memory)
	if release == nil {
		return
	}
	defer release()
	object, err := s.cfg.Source.Open(file)
	if err != nil {
		s.warn("cannot open a file for repair", "location", file.Location, "error", err)
		if errors.Is(err, fs.ErrNotExist) {
			missing()
		} else { // a receiver that is told "not found" gives the file up
			s.overload(w)
		}
		return
	}
	defer object.Close()
	buffer := writers.Get().(*bufio.Writer)
	useful := func(int) {}
	if s.cfg.Progress {
		useful = s.progress.answer(r, &file)
	}
	buffer.Reset(&answer{w, func(bytes int) {
		s.unicastBytes.Add(uint64(bytes))
		useful(bytes)
	}})
	defer func() {
		buffer.Reset(nil)
		writers.Put(buffer)
	}()
	if err = send(&transfer{buffer, w, file, object, r.Method == http.MethodHead}); err == nil {
		err = buffer.Flush()
	}
	if err != nil {
		// Every answer states its length, so the client sees that this one is cut.
		s.log.Debug("repair answer broke off", "location", file.Location, "to", r.RemoteAddr, "error", err)
	}
}

// copy sends bytes of the object.
func (t *transfer) copy(offset, length int64) error {
	for length > 0 {
		if t.Available() == 0 {
			if err := t.Flush(); err != nil {
				return err
			}
		}
		b := t.AvailableBuffer()[:min(int64(t.Available()), length)]
		if n, err := t.object.ReadAt(b, offset); n < len(b) {
			return fmt.Errorf("reading at byte %d: %w", offset+int64(n), err)
		}
		if _, err := t.Write(b); err != nil {
			return err
		}
		offset, length = offset+int64(len(b)), length-int64(len(b))
	}
	return nil
}

// start sends the headers, and reports whether a body follows.
func (t *transfer) start(status int, contentType string, length int64) bool {
	t.w.Header().Set("Content-Type", contentType)
	t.w.Header().Set("Content-Length", strconv.FormatInt(length, 10))
	t.w.WriteHeader(status)
	return !t.head
}

// part is a span of the object under MIME headers, each of which ends in CRLF.
type part struct {
	headers        string
	offset, length int64
}

// multipart has a shorter boundary than mime/multipart's and no pipe behind it:
// a part is often a single symbol.
func (t *transfer) multipart(status int, contentType string, parts []part) error {
	boundary := rand.Text()[:16]
	opening, closing := "\r\n--"+boundary+"\r\n", "\r\n--"+boundary+"--\r\n"
	length := int64(len(closing))
	for _, p := range parts {
		length += int64(len(opening)+len(p.headers)+2) + p.length
	}
	if !t.start(status, contentType+"; boundary="+boundary, length) {
		return nil
	}
	for _, p := range parts {
		if _, err := t.WriteString(opening + p.headers + "\r\n"); err != nil {
			return err
		}
		if err := t.copy(p.offset, p.length); err != nil {
			return err
		}
	}
	_, err := t.WriteString(closing)
	return err
}
