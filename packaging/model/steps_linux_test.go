package model

import (
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"
)

// step does one thing to the world.
func (w *world) step() {
	m, o, c := pick(w, w.machines...), w.office, w.centre
	type choice struct {
		weight int
		do     func()
	}
	choices := []choice{
		{12, o.sendAnyhow}, {5, o.edit}, {1, o.remove},
		{6, m.meddle}, {4, func() { w.restart(m.name, m.stop, m.launch) }}, {1, func() { w.clone(m) }},
		{9, w.breakNetwork}, {4, w.fillDisk}, {1, w.runOutOfDescriptors}, {2, w.stepClock},
	}
	if m.hasWork() {
		choices = append(choices, choice{25, m.damageWork})
	}
	if c != nil {
		choices = append(choices, choice{10, c.push}, choice{1, c.cancel}, choice{3, func() {
			w.restart("the BM-SC", c.stop, func() { _ = c.launch() }) // settle tries again
		}})
	}
	total := 0
	for _, c := range choices {
		total += c.weight
	}
	w.counts["steps"]++
	for n := w.random.IntN(total); ; choices = choices[1:] {
		if n -= choices[0].weight; n < 0 {
			choices[0].do()
			return
		}
	}
}

func (w *world) restart(name string, stop func(kill bool), launch func()) {
	w.during(name+" is away", func(on bool) {
		if on {
			stop(w.oneIn(2))
		} else {
			launch()
		}
	})
}

func (w *world) clone(m *machine) {
	if len(w.machines) < 3 {
		w.newMachine(m)
	}
}

func (w *world) anyHost() (*host, disk) {
	m := pick(w, w.machines...)
	switch n := w.random.IntN(4); {
	case n == 0:
		return w.office.host, w.office.disk
	case n == 1 && w.centre != nil:
		return w.centre.host, w.centre.disk
	}
	return m.host, m.disk
}

func (w *world) breakNetwork() {
	h, _ := w.anyHost()
	passing := func(what string, count *int) {
		w.during(h.name+" "+what, func(on bool) {
			w.net.change(func() { *count += change(on) })
		})
	}
	switch w.random.IntN(8) {
	case 0:
		passing("has no link", &h.noLink)
	case 1:
		passing("is cut off", &h.cutOff)
	case 2:
		passing("has no unicast", &h.noUnicast)
	case 3:
		passing("hears no multicast", &h.deaf)
	case 4:
		passing("may send no datagrams", &h.firewalled)
	case 5:
		w.say("the interface of %s is made anew", h.name)
		w.net.change(func() { h.index++ })
	case 6:
		// Receivers were given the address in an announcement's URL.
		if h != w.office.host && (w.centre == nil || h != w.centre.host) || h == w.office.host && !w.office.fixedPort {
			w.say("%s gets another address", h.name)
			w.net.change(func() {
				b := h.addr.As4()
				b[3] += 8
				h.addr = netip.AddrFrom4(b)
			})
		}
	default:
		w.say("the connections of %s are reset", h.name)
		h.resetStreams()
	}
}

func change(on bool) int {
	if on {
		return 1
	}
	return -1
}

func (w *world) fillDisk() {
	h, d := w.anyHost()
	pages := pick(w, 0, 0, 1, 3, 8)
	w.during("the disk of "+h.name+" has "+itoa(pages)+" free pages", func(on bool) {
		if on {
			d.fill(pages)
			return
		}
		if d.fill(-1); w.centre != nil && h == w.centre.host {
			w.centre.mayHaveEvicted()
		}
	})
}

func (w *world) runOutOfDescriptors() {
	w.during("no file can be opened", func(on bool) { w.shortages += change(on) })
}

func (w *world) stepClock() {
	h := pick(w, w.office.host, pick(w, w.machines...).host)
	step := pick(w, 5*time.Second, 45*time.Minute, 3*time.Hour, 400*24*time.Hour)
	// Receivers rightly refuse what was signed before the version that they have.
	if w.oneIn(2) && (!w.signed || h != w.office.host) {
		step = -step
	}
	w.say("the clock of %s steps by %v", h.name, step)
	w.net.change(func() { h.step += step })
}

// calmTime is how long a delivery may take once the faults have stopped. A receiver pauses for up to five minutes.
const calmTime = 7 * time.Minute

// settle lets the faults end, and checks that everything then arrives.
func (w *world) settle() {
	if !w.until(time.Hour, func() bool { return len(w.mendings) == 0 }) {
		return
	}
	w.say("the faults have stopped")
	w.net.change(func() {
		for _, m := range w.machines {
			m.host.loss = min(m.host.loss, 0.05)
		}
	})
	if w.centre != nil {
		w.must(w.centre.launch())
	}
	for _, m := range w.machines {
		if m.launch(); m.running == nil {
			w.fail("%s cannot start: %v", m.name, m.err)
		}
		for _, path := range slices.Sorted(maps.Keys(m.edits)) {
			m.remove(path)
		}
		_ = syscall.Rmdir(filepath.Join(m.dir, "tree/sub")) // an empty folder does not give way to a file
	}
	w.settleOffice()
	if w.centre != nil && !w.failed() {
		w.settleCentre()
	}
	for _, m := range w.machines {
		if w.failed() {
			return
		}
		if err := m.receiver.Err(); err != nil {
			w.fail("%s is not healthy: %v", m.name, err)
		}
	}
}

func (w *world) settleOffice() {
	o := w.office
	if o.sending != nil && w.oneIn(2) {
		o.interrupt(w.oneIn(2))
	}
	if !w.until(calmTime, func() bool { return o.sending == nil }) {
		return
	}
	w.pass(time.Millisecond)
	s := o.send(len(w.machines), 0, pick[int64](w, 0, 10e6), true)
	if !w.until(calmTime, func() bool { return o.sending == nil }) {
		return
	}
	if s.err != nil {
		w.fail("with no fault left, send fails: %v", s.err)
	}
	w.pass(3 * time.Second) // nothing from an earlier send may undo it
	for _, m := range w.machines {
		for path, content := range o.files {
			if !m.holds(path, content) {
				w.fail("with no fault left, %s lacks %s, %s", m.name, path, w.describe(path, content))
			}
		}
		for path := range m.files {
			if _, kept := o.files[path]; s.deletes && !kept && strings.HasPrefix(path, "tree/") {
				w.fail("%s still has %s, which the office has deleted", m.name, path)
			}
		}
	}
}

func (w *world) settleCentre() {
	c := w.centre
	c.forgetEvicted()
	if !w.until(calmTime, func() bool { return c.owed((*machine).holds) == "" }) {
		w.fail("with no fault left, the BM-SC has not delivered %s", c.owed((*machine).holds))
		return
	}
	for began, pause := time.Now(), time.Second; !w.failed(); pause *= 2 {
		confirmed := c.confirmations()
		owed := c.owed(func(m *machine, path string, v version) bool { return slices.Contains(confirmed[m], held{path, v}) })
		if owed == "" {
			return
		}
		if time.Since(began) > calmTime {
			w.fail("with no fault left, the BM-SC has no confirmation of %s", owed)
		}
		w.pass(pause)
	}
}
