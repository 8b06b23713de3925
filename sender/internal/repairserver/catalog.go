package repairserver

import (
	"encoding/base64"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/gzip"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/repairwire"
	"example.com/flutecast/internal/span"
)

const (
	pageFiles  = 500
	pageMemory = 1 << 20
	maxHave    = 4 << 10
)

// serveCatalog lists the files sent after a cursor, as an FDT.
func (s *Server) serveCatalog(w http.ResponseWriter, r *http.Request) {
	var after uint64
	var have span.Set
	if position, ours := strings.CutPrefix(r.URL.Query().Get("after"), s.epoch+"."); ours {
		var err error
		if after, err = strconv.ParseUint(position, 10, 64); err != nil {
			s.reject(w, http.StatusBadRequest, "after is not a cursor that this server gave")
			return
		}
		have = parseHave(r.URL.Query().Get(repairwire.HaveParameter)) // another run numbers other files
	}
	release := s.admit(w, r, pageMemory)
	if release == nil {
		return
	}
	defer release()
	files, cursor := s.cfg.Source.Sent(after, pageFiles, have)
	h := w.Header()
	h.Set(repairwire.CursorHeader, s.epoch+"."+strconv.FormatUint(max(cursor, after), 10))
	h.Set(repairwire.MoreHeader, strconv.FormatBool(len(files) >= pageFiles))
	if len(files) == 0 { // an FDT may not be empty
		w.WriteHeader(http.StatusNoContent)
		return
	}
	document := flute.FDT{Expires: time.Now().Add(time.Hour), Files: files, Total: s.cfg.Total()}.Marshal()
	h.Set("Content-Type", "application/fdt+xml")
	h.Set("Vary", "Accept-Encoding")
	out := &answer{ResponseWriter: w}
	if len(document) < 1000 || !strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
		_, _ = out.Write(document) // the client has gone
		return
	}
	h.Set("Content-Encoding", "gzip")
	z, _ := gzip.NewWriterLevel(out, gzip.StatelessCompression) // a valid level
	_, _ = z.Write(document)
	_ = z.Close()
}

// parseHave takes what it cannot read for nothing, and so costs its sender only a longer list.
func parseHave(text string) span.Set {
	b, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || len(b) > maxHave {
		return nil
	}
	have, _ := span.Parse(b)
	return have
}

// pathIndex finds the location that has a given path. The Source cannot be asked
// that, and a location may have any scheme and host.
type pathIndex struct {
	mu        sync.Mutex
	locations map[string]string
	cursor    uint64
	rebuildAt int // entries; removed files leave theirs behind
}

func (x *pathIndex) find(source Source, path string) string {
	x.mu.Lock()
	defer x.mu.Unlock()
	rebuild := len(x.locations) >= x.rebuildAt
	if rebuild {
		x.locations, x.cursor = map[string]string{}, 0
	}
	for {
		files, cursor := source.Sent(x.cursor, pageFiles, nil)
		for _, f := range files {
			if p, err := flute.LocationPath(f.Location); err == nil {
				x.locations[p] = f.Location
			}
		}
		if x.cursor = max(x.cursor, cursor); len(files) < pageFiles {
			break
		}
	}
	if rebuild {
		x.rebuildAt = 2*len(x.locations) + pageFiles
	}
	return x.locations[path]
}
