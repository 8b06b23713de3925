package repairserver

import (
	"io"
	"io/fs"
	"net/http"
	"net/netip"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

type unopenable struct {
	Source
	err error
}

func (u unopenable) Open(flute.File) (interface {
	io.ReaderAt
	io.Closer
}, error,
) {
	return nil, u.err
}

func TestOnlyAFileThatIsGoneIsNotFound(t *testing.T) {
	_, source, _, _ := small()
	for err, want := range map[error][2]int{syscall.EMFILE: {503, 503}, syscall.EIO: {503, 503}, fs.ErrNotExist: {404, 400}} {
		s := New(Config{Source: unopenable{source, err}})
		if got := [2]int{get(s, "/files/d/a%20b").Code, get(s, smallQuery).Code}; got != want {
			t.Errorf("%v: got %v, want %v", err, got, want)
		}
	}
}

func TestTheSameBytesAgainAreNoProgress(t *testing.T) {
	_, source, _, _ := small()
	for receivers, want := range map[int]uint64{1: 20, 3: 40, 0: 50} {
		s := New(Config{Source: source, Receivers: receivers, Progress: true})
		for range 10 {
			get(s, "/files/d/a%20b", "Range", "bytes=0-9")
		}
		if get(s, "/files/d/a%20b", "Range", "bytes=10-19"); s.Progress() != want {
			t.Errorf("with %d receivers, %d bytes count and not %d", receivers, s.Progress(), want)
		}
	}
	s := New(Config{Source: source, Receivers: 1, Progress: true})
	for i := range 10 {
		get(s, "/files/d/a%20b?"+strings.Repeat("x", i))
	}
	if s.Progress() > 3*95 {
		t.Errorf("%d bytes of a file of 95 count", s.Progress())
	}
}

func TestEveryFieldOfAReportIsBounded(t *testing.T) {
	_, source, _, _ := small()
	var kept repair.Report
	s := New(Config{Source: source, OnReport: func(r repair.Report, _ netip.Addr) error { kept = r; return nil }})
	post := func(r repair.Report) int {
		r.Type = repair.StaRAll
		return call(s, http.MethodPost, "/report", string(r.Marshal())).Code
	}
	long := strings.Repeat("地", 20000)
	code := post(repair.Report{Name: long, Files: []repair.FileReport{{URI: "a", Reason: long, TotalSymbols: make([]int, 50000)}}})
	if code != 200 || len(kept.Name) != 255 || !utf8.ValidString(kept.Name) || len(kept.Files[0].Reason) > maxReason || len(kept.Files[0].TotalSymbols) != maxCounts {
		t.Errorf("answered %d, and kept a name of %d bytes", code, len(kept.Name))
	}
	for i, r := range []repair.Report{
		{ClientID: long}, {SessionID: long}, {ServiceID: long}, {Files: []repair.FileReport{{URI: long}}},
		{Files: []repair.FileReport{{MD5: []byte(long)}}}, {Files: []repair.FileReport{{XXH64: []byte(long)}}},
	} {
		if code := post(r); code != http.StatusBadRequest {
			t.Errorf("report %d is answered with %d", i, code)
		}
	}
	if w := call(s, http.MethodPost, "/report", strings.Repeat("<fileURI/>", maxTags+1)); w.Code != http.StatusRequestEntityTooLarge {
		t.Errorf("too many elements are answered with %d", w.Code)
	}
}

func TestAReportForAnotherRunIsRefused(t *testing.T) {
	_, source, _, _ := small()
	body := string(repair.Report{Files: []repair.FileReport{{URI: "a", Success: true}}}.Marshal())
	for thisRunOnly, want := range map[bool]int{true: 2, false: 3} {
		kept := 0
		s := New(Config{Source: source, ThisRunOnly: thisRunOnly, OnReport: func(repair.Report, netip.Addr) error { kept++; return nil }})
		for _, epoch := range []string{"", s.epoch, "earlier"} {
			call(s, http.MethodPost, "/report", body, repairwire.EpochHeader, epoch)
		}
		if kept != want {
			t.Errorf("ThisRunOnly %t: %d reports were kept, not %d", thisRunOnly, kept, want)
		}
	}
}
