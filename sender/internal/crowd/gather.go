package main

import (
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/sender/internal/repairserver"
)

// gatherer runs the server's Window, Demand and Decide on the virtual clock.
type gatherer struct {
	demand    *repairserver.Demand // nil unless a round is gathering
	window    repairserver.Window
	opened    time.Duration
	closes    time.Duration
	waiting   []asker // for the round that is gathering or sending
	allowance int64
}

type asker struct {
	*member
	symbols int64
}

func (w *world) ask(m *member, loss float64, needs []flute.Need) {
	w.request(needsRequest)
	if len(w.waiting) == 0 {
		w.demand, w.window, w.opened = repairserver.NewDemand(w.file.OTI), repairserver.Window{Backoff: w.backoff}, w.now
	}
	a := asker{member: m}
	if w.demand != nil {
		askers := len(w.waiting) + 1
		a.symbols = w.demand.Add(askers, loss, repair.NewFileNeeds(w.file, needs).Terms)
		w.closes = w.opened + w.window.Ask(w.now-w.opened, askers, a.symbols*int64(w.file.OTI.SymbolLength))
		w.after(w.closes-w.now, w.closeGathering)
	}
	w.waiting = append(w.waiting, a)
	w.mostHeld = max(w.mostHeld, len(w.waiting))
}

func (w *world) closeGathering() {
	if w.demand == nil || w.now < w.closes {
		return
	}
	needs, sent := w.demand.Plan(w.allowance)
	w.demand, w.allowance = nil, w.allowance-sent
	w.sender.Repair(map[uint64][]flute.Need{w.file.TOI: needs})
	w.transmit(func() {
		waiting := w.waiting
		w.waiting = nil
		for _, a := range waiting {
			a.answered(repairserver.Decide(a.symbols, sent))
		}
	})
}
