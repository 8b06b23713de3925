package fetch

import (
	"bufio"
	"context"
	"crypto/md5" //nolint:gosec // only its size
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"strconv"
	"strings"

	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

const (
	partOverhead = 80       // bytes; a smaller hole is cheaper to fetch than to skip
	requestCost  = 16 << 10 // bytes that one more request is reckoned to be worth
)

// rangeServer is byte-range repair (clause 9.3.6.2) from one URL.
type rangeServer struct {
	*job
	url     string
	room    int
	ifMatch string

	failure error  // of the try with ifMatch
	etag    string // of the first answer, which all others must have too
	ignored int    // times that it answered several ranges with the whole file
	single  bool   // the next request is for one range
}

// fetchUnpinned gives a server that refused the If-Match another turn.
func (s *rangeServer) fetchUnpinned(ctx context.Context) error {
	if status, ok := errors.AsType[*statusError](s.failure); ok && status.code == http.StatusPreconditionFailed {
		s.ifMatch = ""
	}
	if s.ifMatch != "" {
		return s.failure
	}
	return s.fetch(ctx)
}

func (s *rangeServer) fetch(ctx context.Context) error {
	for s.failure = nil; s.left > 0 && s.failure == nil; s.trim() {
		s.failure = s.ask(ctx)
	}
	return s.failure
}

// nextRanges returns as many of the lowest pending ranges as fit in a request.
func (s *rangeServer) nextRanges() (list string, count int) {
	room := s.room - len(s.url)
	hole := int64(0)
	if s.oti.SubBlocks > 1 {
		hole = partOverhead
	}
	var b []byte
	start, end := int64(-1), int64(0)
	for e := range s.extents(0) {
		if e.length == 0 {
			continue
		}
		if start >= 0 && e.offset > end+hole {
			if s.single || len(b)+64 > room {
				break
			}
			b, count, start = fmt.Appendf(b, "%d-%d,", start, end-1), count+1, -1
		}
		if start < 0 {
			start = e.offset
		}
		end = e.offset + e.length
	}
	if start == 0 && end == s.oti.TransferLength {
		return "", 0
	}
	return string(fmt.Appendf(b, "%d-%d", start, end-1)), count + 1
}

func (s *rangeServer) ask(ctx context.Context) error {
	header := http.Header{"Accept-Encoding": {"identity"}}
	list, count := s.nextRanges()
	if count > 0 {
		header.Set("Range", "bytes="+list)
	}
	if s.ifMatch != "" {
		header.Set("If-Match", s.ifMatch)
	}
	resp, err := s.do(ctx, s.servers, request{url: s.url, header: header})
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if err := s.checkVersion(resp); err != nil {
		return err
	}
	s.single = s.single && s.ignored > 1
	var progress bool
	switch {
	case resp.StatusCode == http.StatusPartialContent:
		progress, err = s.readRanges(resp)
	case resp.StatusCode != http.StatusOK:
		return &statusError{code: resp.StatusCode}
	case count > 1 && s.worthAskingAgain():
		s.ignored++
		s.single = true
		return nil
	default:
		progress, err = s.absorb(resp.Body, 0, s.oti.TransferLength)
	}
	if err == nil && !progress {
		return errNoProgress
	}
	_, _ = io.CopyN(io.Discard, resp.Body, min(max(resp.ContentLength, 0), 4<<10)) // at its end, the connection can be used again
	return err
}

// worthAskingAgain weighs reading a whole file against asking range by range. Some
// servers take only one range, and so does a cache until it has the file.
func (s *rangeServer) worthAskingAgain() bool {
	waste := s.oti.TransferLength - s.left*int64(s.oti.SymbolLength)
	if s.ignored == 0 {
		return waste > runBytes
	}
	for range s.extents(0) {
		if waste -= requestCost; waste < 0 {
			return false
		}
	}
	return true
}

// checkVersion looks at all that an answer says about its version, since a server
// may ignore If-Match.
func (s *rangeServer) checkVersion(resp *http.Response) error {
	if encoding := resp.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" && !strings.EqualFold(encoding, s.file.ContentEncoding) {
		return fmt.Errorf("the answer has the content encoding %.40q", encoding)
	}
	if resp.StatusCode == http.StatusOK && resp.ContentLength >= 0 && resp.ContentLength != s.oti.TransferLength {
		return s.otherLength(resp.ContentLength)
	}
	if version := resp.Header.Get(repairwire.VersionHeader); version != "" && version != repair.Version(s.file) {
		return ErrGone // as from a cache that still has the version before
	}
	tag := strings.TrimPrefix(resp.Header.Get("ETag"), "W/")
	if tag == "" {
		return nil
	}
	want := s.etag
	if s.file.ETag != "" || len(s.file.MD5) > 0 && isMD5(tag) {
		want = strings.TrimPrefix(repair.ETag(s.file), "W/")
	}
	if s.etag = repairwire.Quote(tag); want != "" && s.etag != want {
		return fmt.Errorf("%w: its entity tag is %.80q", ErrGone, tag)
	}
	return nil
}

func isMD5(tag string) bool {
	b, err := base64.StdEncoding.DecodeString(strings.Trim(tag, `"`))
	return err == nil && len(b) == md5.Size
}

func (j *job) otherLength(length int64) error {
	return fmt.Errorf("%w: it has %d bytes, not %d", ErrGone, length, j.oti.TransferLength)
}

func (s *rangeServer) readRanges(resp *http.Response) (progress bool, err error) {
	media, params, _ := mime.ParseMediaType(resp.Header.Get("Content-Type"))
	if media != "multipart/byteranges" {
		return s.readRange(resp.Header.Get("Content-Range"), resp.Body)
	}
	// The limit ends an answer that repeats itself.
	body := bufio.NewReaderSize(io.LimitReader(resp.Body, s.oti.TransferLength+1<<20), 64<<10)
	for parts := multipart.NewReader(body, params["boundary"]); ; {
		part, err := parts.NextRawPart()
		if errors.Is(err, io.EOF) {
			return progress, nil
		} else if err != nil {
			return progress, err
		}
		some, err := s.readRange(part.Header.Get("Content-Range"), part)
		if progress = progress || some; err != nil {
			return progress, err
		}
	}
}

func (s *rangeServer) readRange(contentRange string, body io.Reader) (progress bool, err error) {
	span, total, _ := strings.Cut(strings.TrimLeft(contentRange, "bytesBYTES= "), "/")
	from, to, _ := strings.Cut(span, "-")
	first, firstErr := strconv.ParseInt(from, 10, 64)
	last, lastErr := strconv.ParseInt(to, 10, 64)
	if length, err := strconv.ParseInt(total, 10, 64); err == nil && length != s.oti.TransferLength {
		return false, s.otherLength(length)
	}
	if firstErr != nil || lastErr != nil || first < 0 || last < first || last >= s.oti.TransferLength {
		return false, fmt.Errorf("bad Content-Range %.80q", contentRange)
	}
	return s.absorb(body, first, last+1)
}
