package repairserver

import (
	"cmp"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

const (
	maxRanges  = 1024
	binaryType = "application/octet-stream"
)

// serveFile is byte-range repair (clause 9.3.6.2).
func (s *Server) serveFile(w http.ResponseWriter, r *http.Request) {
	path := strings.TrimPrefix("/"+strings.TrimPrefix(r.URL.Path, "/"), repairwire.FilesPath)
	query := r.URL.Query()
	file, found := s.findFile(path, query.Get("location"))
	encoding := file.ContentEncoding
	if plain, suffixed := strings.CutSuffix(path, ".gz"); !found && suffixed {
		file, found = s.findFile(plain, query.Get("location"))
		found, encoding = found && repair.Gzipped(file), ""
	}
	missing := func() { http.Error(w, "this version of the file is not offered", http.StatusNotFound) }
	version := query.Get("version")
	if !found || version != "" && version != repair.Version(file) {
		missing()
		return
	}
	if strings.Count(r.Header.Get("Range"), ",") >= maxRanges {
		s.reject(w, http.StatusRequestedRangeNotSatisfiable, fmt.Sprintf("more than %d ranges", maxRanges))
		return
	}
	s.transfer(w, r, file, missing, func(t *transfer) error {
		h := w.Header()
		h.Set("ETag", repair.ETag(file))
		h.Set("Accept-Ranges", "bytes")
		// Never the provider's type: a page served from here would run in this server's origin.
		h.Set("Content-Type", binaryType)
		h.Set(repairwire.VersionHeader, repair.Version(file))
		h.Set("Cache-Control", "public, max-age=10") // long enough for one crowd of receivers
		if version != "" {
			h.Set("Cache-Control", "public, max-age=31536000, immutable")
		}
		if encoding != "" {
			h.Set("Content-Encoding", encoding)
		}
		if parts := manyRanges(r, h.Get("ETag"), file.OTI.TransferLength); parts != nil {
			return t.multipart(http.StatusPartialContent, "multipart/byteranges", parts)
		}
		http.ServeContent(chunked{w, t}, r, "", time.Time{}, io.NewSectionReader(t.object, 0, file.OTI.TransferLength))
		return nil
	})
}

func (s *Server) findFile(path, location string) (flute.File, bool) {
	if location == "" {
		if file, _, ok := s.cfg.Source.Lookup(flute.FileLocation(path)); ok {
			return file, true
		}
		location = s.paths.find(s.cfg.Source, path)
	}
	if p, err := flute.LocationPath(location); err != nil || p != path {
		return flute.File{}, false
	}
	file, _, ok := s.cfg.Source.Lookup(location)
	return file, ok
}

// chunked makes http.ServeContent write through a transfer's buffer.
type chunked struct {
	http.ResponseWriter
	t *transfer
}

func (c chunked) Write(b []byte) (int, error)         { return c.t.Write(b) }
func (c chunked) ReadFrom(r io.Reader) (int64, error) { return c.t.ReadFrom(r) }

// manyRanges recognises the usual repair request: ascending, closed ranges with
// no condition but the right If-Match. It leaves all others to http.ServeContent.
func manyRanges(r *http.Request, etag string, size int64) []part {
	list, ok := strings.CutPrefix(r.Header.Get("Range"), "bytes=")
	if !ok || !strings.Contains(list, ",") || cmp.Or(r.Header.Get("If-Match"), etag) != etag ||
		r.Header.Get("If-Range") != "" || r.Header.Get("If-None-Match") != "" {
		return nil
	}
	var parts []part
	next := int64(0)
	for item := range strings.SplitSeq(list, ",") {
		from, to, _ := strings.Cut(strings.TrimSpace(item), "-")
		first, firstErr := strconv.ParseInt(from, 10, 64)
		last, lastErr := strconv.ParseInt(to, 10, 64)
		if firstErr != nil || lastErr != nil || first < next || last < first || last >= size {
			return nil
		}
		parts = append(parts, part{fmt.Sprintf("Content-Range: bytes %d-%d/%d\r\n", first, last, size), first, last - first + 1})
		next = last + 1
	}
	return parts
}
