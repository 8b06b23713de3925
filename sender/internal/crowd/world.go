package main

import (
	"bytes"
	"container/heap"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"time"

	"example.com/flutecast/fec"
	"example.com/flutecast/flute"
	"example.com/flutecast/internal/mcast"
	"example.com/flutecast/sender/internal/repairserver"
	"example.com/flutecast/sender/internal/repairserver/repairtest"
)

// The addresses are only labels: the simulation opens no socket.
var (
	senderAddr = netip.MustParseAddrPort("192.0.2.1:4000")
	epoch      = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
)

type scenario struct {
	receivers            int
	size, rate           int64
	loss, weak, weakLoss float64
	backoff              time.Duration
	gather               bool // or else TS 26.346 alone: no needs and no catalog
	seed                 uint64
}

const (
	needsRequest = iota
	fetchRequest
	reportRequest
	catalogRequest
	requestKinds
)

type result struct {
	requests           [requestKinds]int
	times              []time.Duration // of all requests, ascending
	mostHeld           int
	multicast, unicast int64 // wire bytes; bodies of answers
	done               time.Duration
}

// peak returns the most requests in any one second.
func (r *result) peak() (most int) {
	first := 0
	for i, at := range r.times {
		for at-r.times[first] >= time.Second {
			first++
		}
		most = max(most, i-first+1)
	}
	return most
}

type event struct {
	at time.Duration
	do func()
}

type events []event

func (e events) Len() int           { return len(e) }
func (e events) Less(i, j int) bool { return e[i].at < e[j].at }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)        { *e = append(*e, x.(event)) }

func (e *events) Pop() any {
	last := (*e)[len(*e)-1]
	*e = (*e)[:len(*e)-1]
	return last
}

type world struct {
	scenario
	result
	rng      *rand.Rand
	now      time.Duration
	events   events
	sender   *flute.Sender
	file     flute.File
	server   *repairserver.Server
	crowd    []*member
	lastData time.Duration
	reported int
	err      error
	gatherer
}

func (w *world) after(d time.Duration, do func()) { heap.Push(&w.events, event{w.now + d, do}) }

func (w *world) request(kind int) {
	w.requests[kind]++
	w.times = append(w.times, w.now)
}

type content struct{ io.ReaderAt }

func (content) Close() error { return nil }

func simulate(s scenario) (*result, error) {
	w := &world{scenario: s, rng: rand.New(rand.NewPCG(s.seed, 0))}
	source := new(repairtest.Source)
	file, data := source.Add(flute.File{Location: "file:///crowd", OTI: repairtest.ReedSolomon(s.size, fec.DefaultSymbolLength, 200)})
	w.server = repairserver.New(repairserver.Config{Source: source})
	defer w.server.Close()
	var err error
	if w.sender, err = flute.NewSender(flute.SenderConfig{TSI: 1, ExpectLoss: s.loss}); err != nil {
		return nil, err
	}
	w.file, err = w.sender.Add(flute.Source{
		File: file, Plan: fec.Plan{OTI: file.OTI, Copies: 1, Depth: 1},
		Open: func() (flute.Content, error) { return content{bytes.NewReader(data)}, nil },
	})
	if err != nil {
		return nil, err
	}
	w.allowance = repairserver.Allowance(file.OTI, repairserver.DefaultBudget)
	for i := range s.receivers {
		loss := s.loss
		if float64(i) < s.weak*float64(s.receivers) {
			loss = s.weakLoss
		}
		w.crowd = append(w.crowd, newMember(w, loss))
	}
	w.transmit(func() {
		for _, m := range w.crowd {
			m.transmissionOver()
		}
	})
	for len(w.events) > 0 && w.reported < s.receivers && w.err == nil {
		e := heap.Pop(&w.events).(event)
		w.now = e.at
		e.do()
	}
	if w.err == nil && w.reported < s.receivers {
		w.err = fmt.Errorf("only %d of %d receivers got the file", w.reported, s.receivers)
	}
	return &w.result, w.err
}

// transmit sends all that the sender has, a batch at a time, and then calls done.
func (w *world) transmit(done func()) {
	var batch flute.Batch
	w.sender.Fill(&batch, epoch.Add(w.now), 256<<10)
	if len(batch.Lengths)+len(batch.Events) == 0 {
		done()
		return
	}
	wire := int64(len(batch.Data) + len(batch.Lengths)*mcast.Overhead(mcast.DefaultGroup.Addr()))
	w.multicast += wire
	w.after(time.Duration(float64(8*wire)/float64(w.rate)*float64(time.Second)), func() {
		w.lastData = w.now
		now := epoch.Add(w.now)
		for _, m := range w.crowd {
			data := batch.Data
			for _, n := range batch.Lengths {
				if m.missing > 0 && w.rng.Float64() >= m.loss {
					m.machine.Push(senderAddr, mcast.DefaultGroup, data[:n], now)
				}
				data = data[n:]
			}
		}
		w.transmit(done)
	})
}
