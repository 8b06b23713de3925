package session

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
)

func fullRecord() *record {
	at := time.Date(2026, 1, 2, 3, 4, 5, 6, time.UTC)
	return &record{version: version{"/srv/a", 13, at.Add(time.Hour)}, file: flute.File{
		TOI: 1 << 47, Location: "file:///a", ContentType: "text/plain", ContentEncoding: "gzip", ContentLength: -1,
		OTI: fec.OTI{ID: fec.SmallBlock, TransferLength: 1 << 40, SymbolLength: 2, MaxBlockLength: 3, MaxSymbols: 4, Blocks: 5, SubBlocks: 6, Alignment: 7, Dialect: fec.RFC},
		MD5: []byte{8}, ETag: "9", Alternates: [2][]string{{"http://example.org/a"}},
		XXH64: []byte{10}, SHA256: []byte{11}, Metadata: "0 0 644", Stamp: "14", Inline: []byte{9}, Encryption: "age", Signature: []byte{12}, SignedAt: at,
	}}
}

func TestARecordKeepsEveryField(t *testing.T) {
	full := fullRecord()
	for _, v := range []any{full.file, full.file.OTI} {
		for field, value := range reflect.ValueOf(v).Fields() {
			if value.IsZero() && field.Name != "TOIHigh" && field.Name != "Err" { // a sender sets neither
				t.Errorf("%s is not covered", field.Name)
			}
		}
	}
	for _, want := range []*record{full, {}} {
		if got, err := parseRecord(want.appendTo(nil)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func FuzzParseRecord(f *testing.F) {
	f.Add(fullRecord().appendTo(nil))
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := parseRecord(b)
		if err != nil {
			return
		}
		if again, err := parseRecord(r.appendTo(nil)); err != nil || !reflect.DeepEqual(again, r) {
			t.Fatalf("%+v came back as %+v, %v", r, again, err)
		}
	})
}

// archived is a running session that has sent many files, and notes the ESIs of each.
type archived struct {
	*Session
	files []flute.File
	path  string // of all of them

	noting sync.Mutex
	esis   map[uint64][]int
}

func sendArchived(t *testing.T, count int) *archived {
	t.Helper()
	a, sent := &archived{esis: map[uint64][]int{}}, make(chan struct{}, count)
	note := output(func(p flute.Packet) error {
		a.noting.Lock()
		defer a.noting.Unlock()
		_, esi, _, err := flute.ParsePayloadID(p.Payload, p.Codepoint)
		a.esis[p.TOI] = append(a.esis[p.TOI], esi)
		return err
	})
	var err error
	a.Session, err = New(Config{Output: note, Transfer: Transfer{Archive: true}, FirstTOI: 100, FEC: fec.Policy{FixedRepair: true, Repair: 1}, OnEvent: func(e Event) {
		if e.Kind == Sent {
			sent <- struct{}{}
		}
	}})
	if err != nil {
		t.Fatal(err)
	}
	objects := slices.Repeat([]Object{describe(t, strings.Repeat("content", 300), Options{})}, count)
	for i := range objects {
		objects[i].Location = fmt.Sprintf("file:///%s/%d", strings.Repeat("d", 200), i)
	}
	a.path = objects[0].Path
	if a.files, err = a.Add(objects...); err != nil {
		t.Fatal(err)
	}
	ended := make(chan error)
	go func() { ended <- a.Run(t.Context()) }()
	t.Cleanup(func() {
		if err := <-ended; !errors.Is(err, context.Canceled) {
			t.Error(err)
		}
		a.Close()
	})
	for range count {
		<-sent
	}
	return a
}

func (a *archived) repair(t *testing.T, files ...flute.File) {
	t.Helper()
	needs := map[uint64][]flute.Need{}
	for _, f := range files {
		needs[f.TOI] = []flute.Need{{Count: 1}}
	}
	if err := a.Multicast(t.Context(), needs); err != nil {
		t.Fatal(err)
	}
}

func (a *archived) listed() (all []flute.File) {
	for page, cursor := a.Sent(0, 300, nil); len(page) > 0; page, cursor = a.Sent(cursor, 300, nil) {
		all = append(all, page...)
	}
	return all
}

func TestArchivedFilesAreListedAndServed(t *testing.T) {
	for _, writable := range []bool{true, false} {
		t.Run(fmt.Sprint("writable ", writable), func(t *testing.T) {
			temp := t.TempDir()
			if !writable {
				temp = filepath.Join(temp, "absent")
			}
			t.Setenv("TMPDIR", temp)
			t.Setenv("TMP", temp)
			a := sendArchived(t, 2000)
			if kept, written := len(a.Progress()), a.shelf.written; kept != 0 || (written > 0) != writable {
				t.Errorf("%d files are in the state machine, and %d bytes on disk", kept, written)
			}
			if !reflect.DeepEqual(a.listed(), a.files) {
				t.Error("the list differs from what was added")
			}
			for _, want := range a.files {
				if got, sent, ok := a.Lookup(want.Location); !sent || !ok || !reflect.DeepEqual(got, want) {
					t.Fatalf("got %+v, %v, %v; want %+v", got, sent, ok, want)
				}
			}
			content, err := a.Open(a.files[0])
			if err != nil {
				t.Fatal(err)
			}
			defer content.Close()
			b := make([]byte, 7)
			if _, err := content.ReadAt(b, 0); err != nil || string(b) != "content" {
				t.Errorf("read %q, %v", b, err)
			}
		})
	}
}

func TestRepairOfArchivedFilesNeverRepeatsASymbol(t *testing.T) {
	a := sendArchived(t, 2*maxRecalled)
	for range 3 {
		a.repair(t, a.files...)
		if kept := len(a.Progress()); kept != maxRecalled {
			t.Fatalf("%d files are in the state machine", kept)
		}
	}
	for _, f := range a.files {
		if got := a.esis[f.TOI]; !slices.Equal(got, []int{0, 1, 2, 3, 4, 5, 6}) { // K is 2
			t.Fatalf("TOI %d had the ESIs %v", f.TOI, got)
		}
	}
}

func TestArchivedFilesLeaveWhenRemovedOrChanged(t *testing.T) {
	a := sendArchived(t, 3)
	a.repair(t, a.files[0])
	a.Remove(a.files[0].Location)
	if err := os.WriteFile(a.path, []byte("other content"), 0o666); err != nil {
		t.Fatal(err)
	}
	a.repair(t, a.files[0], a.files[1])
	for i, want := range []bool{false, false, true} {
		if _, _, ok := a.Lookup(a.files[i].Location); ok != want {
			t.Errorf("file %d is there: %v", i, ok)
		}
	}
	if got := a.listed(); !reflect.DeepEqual(got, a.files[2:]) {
		t.Errorf("listed %+v", got)
	}
}
