package model

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/listing"
	"example.com/flutecast/sender"
)

const (
	officePort = 8080
	// A send ends within this time, whatever fault there is.
	longestSend = 5 * time.Minute
)

// officePaths has one name that is now a file and now a folder.
var officePaths = []string{"tree/a", "tree/b", "tree/c d", "tree/sub/e", "tree/sub/f", "tree/sub"}

// office is the host that sends a folder, one transfer at a time.
type office struct {
	*world
	host  *host
	disk  disk
	files map[string]version
	// fixedPort lets receivers follow the announcement, and has each send take the last one's address.
	fixedPort bool
	sending   *send
}

// send is one run of the send command.
type send struct {
	*process
	began    time.Time
	waitFor  int
	deletes  bool
	listed   bool                 // a listing counts as one more file
	initial  []string             // the paths at its start
	versions map[string][]version // that its paths have had since
	sent     []string
	summary  sender.Summary
	err      error
}

func (w *world) newOffice() *office {
	o := &office{world: w, host: w.newHost("office"), disk: w.newDisk("office"), files: map[string]version{}, fixedPort: !w.oneIn(3)}
	for range 1 + w.random.IntN(4) {
		o.edit()
	}
	w.atEnd(func() {
		if o.sending != nil {
			o.interrupt(false)
		}
	})
	return o
}

func (o *office) announcementURL() string {
	_, addr := o.host.Interface()
	return fmt.Sprintf("http://%v:%d/announcement", addr, officePort)
}

func (o *office) edit() {
	path := pick(o.world, officePaths...)
	for other := range o.files {
		if clash(path, other) {
			o.removePath(other)
		}
	}
	content := o.newVersion(path)
	o.say("the office writes %s: %s", path, o.describe(path, content))
	_, exists := o.files[path]
	o.disk.write(filepath.Join(o.disk.root, path), []byte(content), o.oneIn(2) || !exists)
	if o.files[path] = content; o.sending != nil {
		o.sending.versions[path] = append(o.sending.versions[path], content)
	}
}

func clash(a, b string) bool { return filepath.Dir(a) == b || filepath.Dir(b) == a }

func (o *office) remove() {
	if len(o.files) > 1 {
		path := pick(o.world, slices.Sorted(maps.Keys(o.files))...)
		o.say("the office removes %s", path)
		o.removePath(path)
	}
}

func (o *office) removePath(path string) {
	o.must(os.Remove(filepath.Join(o.disk.root, path)))
	_ = os.Remove(filepath.Join(o.disk.root, "tree/sub") + "/") // if it is an empty folder
	delete(o.files, path)
}

// sendAnyhow starts a send with any settings, in the place of one that is running.
func (o *office) sendAnyhow() {
	if o.sending != nil {
		if o.oneIn(2) {
			return
		}
		o.interrupt(o.oneIn(2))
	}
	n := len(o.machines)
	o.send(pick(o.world, n, n, n, 1, sender.WaitForAll, 0), pick(o.world, 0, 4*time.Second), pick[int64](o.world, 0, 40e3, 100e3, 400e3, 10e6), false)
}

// send starts the command. With calm, it asks for nothing that a receiver may refuse.
func (o *office) send(waitFor int, patience time.Duration, rate int64, calm bool) *send {
	cfg := sender.Config{
		Interface: o.host.name, TSI: 1, WaitFor: waitFor, Rate: rate, Gzip: o.oneIn(5), MD5: o.oneIn(5),
		FEC: fec.Policy{
			Code:       pick(o.world, fec.CodeAuto, fec.CodeAuto, fec.CodeNone, fec.CodeRS, fec.CodeRS129, fec.CodeRaptor, fec.CodeRaptorQ),
			ExpectLoss: pick(o.world, 0, 0.05), SymbolLength: pick(o.world, 0, 512, 64), Interleave: pick(o.world, 0, 1),
		},
		SigningKey: o.signingKey(), Key: o.groupKey(), Logger: o.logger("send"),
	}
	if o.oneIn(2) {
		cfg.CacheDir = filepath.Join(o.disk.root, "cache")
	}
	if o.fixedPort {
		cfg.Listener = o.host.listen(officePort)
	} else {
		cfg.Listener = o.host.listen(0)
	}
	s := &send{began: time.Now(), waitFor: waitFor, initial: slices.Sorted(maps.Keys(o.files)), versions: map[string][]version{}}
	for path, content := range o.files {
		s.versions[path] = []version{content}
	}
	what := sender.Transfer{
		Paths: []string{filepath.Join(o.disk.root, "tree")}, Patience: patience, Rounds: pick(o.world, 1, 1, 1, 2),
		Archive: o.oneIn(4), Delete: o.oneIn(3) && (!calm || !o.anyKeepsAll()),
		OnFile: func(r sender.Result) {
			if path, _ := flute.LocationPath(r.Location); r.Err == nil {
				s.sent = append(s.sent, path)
			} else {
				o.say("    send: %s: %v", r.Location, r.Err)
			}
		},
	}
	s.deletes, s.listed = what.Delete, what.Delete || what.Archive
	o.say("send: archive %t, delete %t, wait for %d, patience %v, rate %d, %d rounds, code %v, symbols of %d, gzip %t",
		what.Archive, what.Delete, waitFor, patience, rate, what.Rounds, cfg.FEC.Code, cfg.FEC.SymbolLength, cfg.Gzip)
	s.process = o.start("send", func(ctx context.Context) {
		var sending *sender.Sender
		if sending, s.err = sender.New(cfg); s.err == nil {
			s.summary, s.err = sending.Send(ctx, what)
			sending.Close()
		}
	})
	o.sending = s
	return s
}

// anyKeepsAll reports whether a receiver would rightly refuse a deletion.
func (o *office) anyKeepsAll() bool {
	return slices.ContainsFunc(o.machines, func(m *machine) bool { return !m.deletes })
}

func (o *office) interrupt(kill bool) {
	o.say("send is stopped; killed: %t", kill)
	o.end(o.sending.process, kill, o.host, o.disk, filepath.Join(o.disk.root, "cache"))
	o.observe()
}

// collect judges a send that has ended.
func (o *office) collect() {
	s := o.sending
	switch {
	case s == nil:
	case s.ended():
		o.sending = nil
		o.say("send ends: %v; %v", s.err, s.summary.Receivers)
		o.checkTally(s)
	case time.Since(s.began) > longestSend:
		o.fail("send has not ended after %v\n%s", longestSend, stacks())
	}
}

// checkTally holds a send to the rule that a receiver confirms only what it
// published, or found intact, during this transfer.
func (o *office) checkTally(s *send) {
	had := func(m *machine, path string) bool {
		return slices.ContainsFunc(s.versions[path], func(v version) bool { return !m.lastSeen[held{path, v}].Before(s.began) })
	}
	for _, r := range s.summary.Receivers {
		m := o.machineNamed(r.Name)
		if m == nil {
			continue
		}
		confirmed := 0
		if s.listed && !slices.ContainsFunc(r.Missing, listing.IsPart) {
			confirmed++
		}
		for path := range s.versions {
			if had(m, path) && !slices.Contains(r.Missing, flute.FileLocation(path)) {
				confirmed++
			}
		}
		if o.counts["confirmations"] += r.Files; r.Files > confirmed {
			o.fail("send says that %v, but during the transfer it had only %d of those", r, confirmed)
		}
	}
	if s.err != nil {
		o.counts["sends that failed"]++
		return
	}
	o.counts["sends that succeeded"]++
	for _, path := range s.initial {
		if _, still := o.files[path]; still && len(s.versions[path]) == 1 && !slices.Contains(s.sent, path) {
			o.fail("send succeeded without %s", path)
		}
	}
	complete, want := 0, s.waitFor
	for _, m := range o.machines {
		if !slices.ContainsFunc(s.sent, func(path string) bool { return !had(m, path) }) {
			complete++
		}
	}
	if want == sender.WaitForAll {
		want = 1
	}
	if complete < want {
		o.fail("send succeeded, but only %d receivers had every file, not %d", complete, want)
	}
}
