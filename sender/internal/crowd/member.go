package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/flute/repair"
	"example.com/flutecast/internal/repairwire"
)

const termsAQuery = 100

// block counts symbols: any K of a Reed-Solomon block rebuild it.
type block struct {
	seen    [256]bool
	missing int
}

// member is one receiver.
type member struct {
	*world
	loss    float64
	machine *flute.Receiver
	blocks  []block
	missing int
	arrived int // source symbols, which show the loss
	due     bool
	asks    int
}

func newMember(w *world, loss float64) *member {
	p := w.file.OTI.Partition()
	m := &member{world: w, loss: loss, blocks: make([]block, p.Blocks()), missing: int(p.Symbols())}
	for sbn := range m.blocks {
		m.blocks[sbn].missing = p.K(sbn)
	}
	m.machine = flute.NewReceiver(flute.ReceiverConfig{Open: func(*flute.Session, flute.File) flute.Object { return m }})
	return m
}

func (m *member) Symbols(sbn, esi int, data []byte) {
	b := &m.blocks[sbn]
	for end := esi + 1 + (len(data)-1)/m.file.OTI.SymbolLength; esi < end && b.missing > 0; esi++ {
		if b.seen[esi] {
			continue
		}
		b.seen[esi] = true
		b.missing--
		if m.missing--; m.asks == 0 {
			m.arrived++
		}
		if m.missing == 0 {
			m.done = m.now
			m.backOff(func() {
				m.request(reportRequest)
				m.reported++
			})
		}
	}
}

func (m *member) Release() {}

func (m *member) Ended() {
	if !m.due {
		m.due = true
		m.backOff(m.repair)
	}
}

func (m *member) backOff(then func()) { m.after(repair.Backoff(0, m.backoff, m.rng), then) }

// transmissionOver starts what makes up for a lost close-object flag.
func (m *member) transmissionOver() {
	if m.gather {
		m.poll(repairwire.LeastPatience, true)
	} else {
		m.after(repairwire.QuietAfter, m.Ended)
	}
}

// poll reads the catalog whenever multicast has been silent, ever more rarely.
func (m *member) poll(patience time.Duration, news bool) {
	m.after(patience, func() {
		if m.now-m.lastData < patience {
			m.poll(patience, news)
			return
		}
		m.backOff(func() {
			if m.request(catalogRequest); !news {
				patience = min(2*patience, max(repairwire.MostPatience, 2*m.backoff))
			}
			m.Ended()
			m.poll(patience, false)
		})
	})
}

func (m *member) repair() {
	loss := 1 - float64(m.arrived)/float64(m.file.OTI.Partition().Symbols())
	if !m.gather || m.asks == repairwire.MaxAsks || loss >= repairwire.MaxAskLoss || m.missing == 0 {
		m.fetch()
		return
	}
	var needs []flute.Need
	for sbn := range m.blocks {
		if n := m.blocks[sbn].missing; n > 0 {
			needs = append(needs, flute.Need{SBN: sbn, Count: n})
		}
	}
	m.asks++
	m.ask(m, loss, needs)
}

func (m *member) answered(verdict repair.Verdict) {
	if verdict == repair.Multicast && m.missing >= repairwire.AskAgainAt {
		m.backOff(m.repair)
	} else {
		m.fetch()
	}
}

// fetch gets the rest from the real handler, by symbol-based repair.
func (m *member) fetch() {
	for m.missing > 0 && m.err == nil {
		q := repair.Query{FileURI: m.file.Location}
		for sbn := 0; sbn < len(m.blocks) && len(q.Terms) < termsAQuery; sbn++ {
			var esis []int
			for esi := 0; len(esis) < m.blocks[sbn].missing; esi++ {
				if !m.blocks[sbn].seen[esi] {
					esis = append(esis, esi)
				}
			}
			if len(esis) > 0 {
				q.Terms = append(q.Terms, repair.Term{Blocks: repair.Range{First: sbn, Last: sbn}, ESIs: repair.Ranges(esis)})
			}
		}
		m.request(fetchRequest)
		m.err = m.get(repairwire.RepairPath + "?" + q.String())
	}
}

func (m *member) get(target string) error {
	answer := httptest.NewRecorder()
	answer.Body.Grow(min(m.missing*(m.file.OTI.SymbolLength+6), 32<<20))
	m.server.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, target, nil))
	if answer.Code != http.StatusOK {
		return fmt.Errorf("repair: %d %s", answer.Code, answer.Body)
	}
	m.unicast += int64(answer.Body.Len())
	container, symbol := repair.NewContainerReader(answer.Body, m.file.OTI), make([]byte, m.file.OTI.SymbolLength)
	for {
		sbn, esi, data, err := container.Read(symbol)
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		m.Symbols(sbn, esi, data)
	}
}
