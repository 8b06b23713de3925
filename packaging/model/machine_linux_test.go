package model

import (
	"bytes"
	"context"
	"io"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/internal/trust"
	"example.com/flutecast/receiver"
)

const hidden = ".flutecast"

// machine is a host that receives into one folder, which its user also works in.
type machine struct {
	*world
	name      string
	host      *host
	disk      disk
	dir       string
	overwrite bool
	deletes   bool
	follows   bool // the office's announcement, in place of its group

	running  *process // nil while it is stopped
	receiver *receiver.Receiver
	err      error // of the last run

	files    snapshot           // as last seen
	lastSeen map[held]time.Time // when it last lay in the folder
	edits    map[string]version // what the user has written, and not taken away
	touched  map[string]time.Time
}

type held struct {
	path    string
	content version
}

// newMachine starts a receiver with an empty folder, or with a copy of the folder of another.
func (w *world) newMachine(original *machine) {
	name := "r" + itoa(1+len(w.machines))
	m := &machine{
		world: w, name: name, host: w.newHost(name), disk: w.newDisk(name), overwrite: w.oneIn(3), deletes: !w.oneIn(3), follows: w.office.fixedPort && w.oneIn(2),
		lastSeen: map[held]time.Time{}, edits: map[string]version{}, touched: map[string]time.Time{},
	}
	m.dir = filepath.Join(m.disk.root, "out")
	loss := pick(w, 0, 0, 0.05, 0.3)
	w.net.change(func() { m.host.loss = loss })
	w.say("%s: overwrites %t, deletes %t, follows the office's announcement %t, loses %v", name, m.overwrite, m.deletes, m.follows, loss)
	if original != nil {
		w.say("%s gets a copy of the folder of %s", name, original.name)
		for path, content := range w.read(original.dir, "") {
			info, err := os.Stat(filepath.Join(original.dir, path))
			w.must(err)
			m.disk.write(filepath.Join(m.dir, path), content, false)
			w.must(os.Chtimes(filepath.Join(m.dir, path), time.Time{}, info.ModTime()))
		}
		m.edits, m.touched = maps.Clone(original.edits), maps.Clone(original.touched)
	}
	w.machines = append(w.machines, m)
	w.atEnd(func() { m.stop(false) })
	m.launch()
}

func (w *world) machineNamed(name string) *machine {
	i := slices.IndexFunc(w.machines, func(m *machine) bool { return m.name == name })
	if i < 0 {
		w.fail("a tally names %q, which is no receiver", name)
		return nil
	}
	return w.machines[i]
}

// launch starts recv, unless it runs. It may fail on a full disk.
func (m *machine) launch() {
	if m.running != nil {
		return
	}
	client := m.host.client()
	r, err := receiver.New(receiver.Config{
		Dir: m.dir, Name: m.name, Interface: m.host.name, Overwrite: m.overwrite, AllowDelete: m.deletes, HTTPClient: client, Logger: m.logger(m.name),
		Trust: m.key(m.signed, trust.SignPubFile), Key: m.groupKey(),
		OnFile: func(r receiver.Result) {
			m.say("    %s: %s %s, TOI %d: %v", m.name, r.Status, r.Location, r.TOI, r.Err)
			m.wake()
		},
	})
	if m.say("%s starts: %v", m.name, err); err != nil {
		m.err = err
		return
	}
	var urls []string
	if m.follows {
		urls = append(urls, m.office.announcementURL())
	} else {
		_, err := r.Join(receiver.Session{Group: mcast.DefaultGroup, AnyTSI: true})
		m.must(err)
	}
	if m.centre != nil {
		urls = append(urls, m.centre.announcementURL)
	}
	m.receiver, m.running = r, m.start(m.name, func(ctx context.Context) {
		ctx, stop := context.WithCancel(ctx)
		var following sync.WaitGroup
		for _, url := range urls {
			following.Go(func() { follow(ctx, r, client, url) })
		}
		m.err = r.Run(ctx)
		stop()
		following.Wait()
		r.Close()
		client.CloseIdleConnections()
	})
}

// follow keeps a receiver joined to an announcement, as recv does.
func follow(ctx context.Context, r *receiver.Receiver, client *http.Client, url string) {
	var joined []byte
	for leave := func() {}; ctx.Err() == nil; {
		wait := time.Second
		if bundle := get(ctx, client, url); bundle != nil && bytes.Equal(bundle, joined) {
			wait = 5 * time.Second
		} else if bundle != nil {
			if next, err := r.JoinAnnouncement(bundle); err == nil {
				leave()
				leave, joined = next, bundle
			}
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// get returns nil for any failure.
func get(ctx context.Context, client *http.Client, url string) []byte {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	req, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	resp, err := client.Do(req)
	if err != nil {
		return nil
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != http.StatusOK {
		return nil
	}
	return body
}

func (m *machine) stop(kill bool) {
	if p := m.running; p != nil {
		m.say("%s is stopped; killed: %t", m.name, kill)
		m.running = nil
		m.end(p, kill, m.host, m.disk, filepath.Join(m.dir, hidden))
	}
}

// look checks that every visible file is right, and notes what the folder holds.
func (m *machine) look() {
	if m.running != nil && m.running.ended() {
		m.fail("%s has ended by itself: %v", m.name, m.err)
	}
	m.files = m.read(m.dir, hidden)
	for path, content := range m.files {
		if i := slices.IndexFunc(m.versions[path], func(v version) bool { return v == string(content) }); i >= 0 {
			m.lastSeen[held{path, m.versions[path][i]}] = time.Now()
		} else if edit, ok := m.edits[path]; !ok || edit != string(content) {
			m.fail("%s shows %d bytes as %s, which nobody ever sent", m.name, len(content), path)
		}
	}
	for path, edit := range m.edits {
		if string(m.files[path]) == edit {
			continue
		}
		if delete(m.edits, path); !m.overwrite {
			m.fail("%s has destroyed its user's %s", m.name, path)
		}
	}
}

func (m *machine) holds(path string, content version) bool {
	there, ok := m.files[path]
	return ok && string(there) == content
}

// meddle has the user edit or remove one of the files.
func (m *machine) meddle() {
	if len(m.files) == 0 {
		return
	}
	path := pick(m.world, slices.Sorted(maps.Keys(m.files))...)
	if m.oneIn(2) {
		m.remove(path)
		return
	}
	edit := "the user's" + string(m.files[path][min(len(m.files[path]), 10):]) + pick(m.world, "", "", "!")
	m.say("the user of %s edits %s", m.name, path)
	m.disk.write(filepath.Join(m.dir, path), []byte(edit), m.oneIn(2))
	m.edits[path], m.touched[path] = edit, time.Now()
}

func (m *machine) remove(path string) {
	m.say("the user of %s removes %s", m.name, path)
	m.must(os.Remove(filepath.Join(m.dir, path)))
	_ = os.Remove(filepath.Dir(filepath.Join(m.dir, path))) // if that has left it empty
	delete(m.edits, path)
	m.touched[path] = time.Now()
}

func (m *machine) hasWork() bool {
	names, _ := filepath.Glob(filepath.Join(m.dir, hidden, "work", "*.data"))
	return len(names) > 0
}

// damageWork cuts, alters or removes the files that hold unfinished work.
func (m *machine) damageWork() {
	dir := filepath.Join(m.dir, hidden, "work")
	work, how, suffix := m.read(dir, ""), pick(m.world, "cut", "cut", "alter", "remove"), pick(m.world, ".data", ".data", ".map")
	for name, content := range work {
		if !strings.HasSuffix(name, suffix) || len(content) == 0 {
			continue
		}
		m.counts["damaged work files"]++
		m.say("at %s, something does this to %s: %s", m.name, name, how)
		switch path := filepath.Join(dir, name); how {
		case "cut":
			m.disk.write(path, content[:len(content)/3], false)
		case "alter":
			content[0] ^= 1
			m.disk.write(path, content, false)
		default:
			m.must(os.Remove(path))
		}
	}
}
