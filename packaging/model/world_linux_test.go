package model

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing/synctest"
	"time"

	"example.com/flutecast/internal/trust"
)

// world is one story. Its goroutine acts only while all others are blocked, so
// it sees folders at rest, and needs no lock for anything but the story's text.
type world struct {
	seed      uint64
	dir, keys string
	counts    map[string]int

	random    *rand.Rand
	began     time.Time
	net       *network
	office    *office
	centre    *centre // nil in a story without a BM-SC
	machines  []*machine
	versions  map[string][]version // by the path at the receivers
	mendings  []mending
	shortages int // of descriptors
	news      chan struct{}
	endings   []func()

	signed, encrypted bool

	mu            sync.Mutex
	story, faults []string
}

// A version is a content that a path has had at its source.
type version = string

// mending ends a passing fault.
type mending struct {
	at   time.Time
	what string
	do   func()
}

func (w *world) run() {
	w.random, w.began, w.net = rand.New(rand.NewPCG(w.seed, 0)), time.Now(), newNetwork(w.seed)
	w.versions, w.news = map[string][]version{}, make(chan struct{}, 1)
	defer func() {
		w.limitDescriptors(false)
		for _, f := range slices.Backward(w.endings) {
			f()
		}
		time.Sleep(2 * deadAfter) // a goroutine that outlasts this has leaked, and synctest says so
	}()
	w.signed, w.encrypted = w.oneIn(5), w.oneIn(8)
	w.say("signed %t, encrypted %t", w.signed, w.encrypted)
	w.office = w.newOffice()
	if !w.encrypted && w.oneIn(2) { // a BM-SC does not encrypt
		w.centre = w.newCentre()
	}
	for range 1 + w.random.IntN(2) {
		w.newMachine(nil)
	}
	for range 8 + w.random.IntN(20) {
		w.step()
		w.pass(pick(w, time.Millisecond, 20*time.Millisecond, 200*time.Millisecond, time.Second, 3*time.Second))
		if w.failed() {
			return
		}
	}
	w.settle()
}

// pass lets time go by, and deals with whatever ends meanwhile.
func (w *world) pass(d time.Duration) { w.until(d, func() bool { return false }) }

// until is pass, but returns true as soon as done does. That is asked whenever a file's fate or a command has ended.
func (w *world) until(limit time.Duration, done func() bool) bool {
	for end := time.Now().Add(limit); ; {
		w.limitDescriptors(w.shortages > 0)
		synctest.Wait()
		w.limitDescriptors(false)
		w.observe()
		if done() {
			return true
		}
		if !time.Now().Before(end) || w.failed() {
			return false
		}
		next := end
		for _, m := range w.mendings {
			if m.at.Before(next) {
				next = m.at
			}
		}
		w.limitDescriptors(w.shortages > 0)
		select {
		case <-time.After(time.Until(next)):
		case <-w.news:
		}
		synctest.Wait()
		w.limitDescriptors(false)
		w.mend(time.Now())
	}
}

func (w *world) observe() {
	if w.failed() {
		return
	}
	for _, m := range w.machines {
		m.look()
	}
	w.office.collect()
}

func (w *world) wake() {
	select {
	case w.news <- struct{}{}:
	default:
	}
}

// during begins a passing fault, and plans its end.
func (w *world) during(what string, set func(on bool)) {
	d := pick(w, 30*time.Millisecond, 400*time.Millisecond, 2*time.Second, 5*time.Second, 12*time.Second)
	if w.oneIn(150) {
		d = pick(w, 90*time.Second, 11*time.Minute)
	}
	w.say("%s, for %v", what, d)
	set(true)
	w.mendings = append(w.mendings, mending{time.Now().Add(d), what, func() { set(false) }})
}

func (w *world) mend(upTo time.Time) {
	w.mendings = slices.DeleteFunc(w.mendings, func(m mending) bool {
		if m.at.After(upTo) {
			return false
		}
		w.say("over: %s", m.what)
		m.do()
		return true
	})
}

// process is a command that runs on a host.
type process struct {
	name string
	stop context.CancelFunc
	done chan struct{}
}

func (w *world) start(name string, run func(context.Context)) *process {
	ctx, stop := context.WithCancel(context.Background())
	p := &process{name, stop, make(chan struct{})}
	go func() {
		defer w.wake()
		defer close(p.done)
		defer stop()
		run(ctx)
	}()
	return p
}

func (p *process) ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

const stopTime = 30 * time.Second

// end interrupts a command. One that is killed tells nobody, and what it then writes under state is undone.
func (w *world) end(p *process, kill bool, h *host, d disk, state string) {
	var was snapshot
	if kill {
		was = w.read(state, "")
		w.net.change(func() { h.cutOff++ })
		defer w.net.change(func() { h.cutOff-- })
		defer h.resetStreams()
	}
	p.stop()
	select {
	case <-p.done:
	case <-time.After(stopTime):
		w.fail("%s has not ended %v after it was interrupted\n%s", p.name, stopTime, stacks())
	}
	if synctest.Wait(); kill {
		d.restore(state, was)
	}
}

func (w *world) newHost(name string) *host {
	h, remove := w.net.addHost("model-" + name)
	w.atEnd(remove)
	return h
}

func (w *world) atEnd(f func()) { w.endings = append(w.endings, f) }

// newVersion makes up a content, or now and then goes back to an earlier one.
func (w *world) newVersion(path string) version {
	earlier := w.versions[path]
	if len(earlier) > 1 && w.oneIn(5) {
		return pick(w, earlier...)
	}
	size := pick(w, 0, 1, 700, 3000, 9000, 20000, 40000)
	if len(earlier) > 0 && w.oneIn(2) { // so that only the bytes tell them apart
		size = len(earlier[len(earlier)-1])
	}
	content := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(w.random.Uint32()), byte(w.random.Uint32())}).Read(content[:size/pick(w, 1, 1, 3)])
	copy(content, fmt.Sprintf("%d of %s\n", len(earlier), path))
	w.versions[path] = append(earlier, string(content))
	return string(content)
}

func (w *world) describe(path string, content version) string {
	return fmt.Sprintf("version %d (%d bytes)", slices.Index(w.versions[path], content), len(content))
}

func (w *world) key(use bool, name string) string {
	if !use {
		return ""
	}
	text, err := os.ReadFile(filepath.Join(w.keys, name))
	w.must(err)
	return string(text)
}

func (w *world) signingKey() string { return w.key(w.signed, trust.SignKeyFile) }
func (w *world) groupKey() string   { return w.key(w.encrypted, trust.GroupKeyFile) }

func (w *world) oneIn(n int) bool { return w.random.IntN(n) == 0 }

func pick[T any](w *world, from ...T) T { return from[w.random.IntN(len(from))] }

func stacks() string {
	var text strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&text, 1) // a strings.Builder cannot fail
	return text.String()
}

func itoa(n int) string { return strconv.Itoa(n) }

func (w *world) say(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.story = append(w.story, fmt.Sprintf("%9.3f ", time.Since(w.began).Seconds())+fmt.Sprintf(format, args...))
}

func (w *world) fail(format string, args ...any) {
	first, _, _ := strings.Cut(fmt.Sprintf(format, args...), "\n")
	w.say("WRONG: %s", first)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.faults = append(w.faults, fmt.Sprintf(format, args...))
}

func (w *world) failed() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.faults) > 0
}

// must is for the test's own work.
func (w *world) must(err error) {
	if err != nil {
		w.fail("the test itself: %v", err)
	}
}

// logger writes a command's log into the story.
func (w *world) logger(name string) *slog.Logger {
	return slog.New(slog.NewTextHandler(storyWriter{w, name}, nil))
}

type storyWriter struct {
	*world
	name string
}

func (s storyWriter) Write(line []byte) (int, error) {
	_, text, _ := strings.Cut(string(line), "msg=")
	s.say("    %s: %s", s.name, strings.TrimSpace(text))
	return len(line), nil
}
