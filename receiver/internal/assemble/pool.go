// Package assemble puts transport objects together from their symbols, within a
// fixed amount of memory.
//
// A new block gets a buffer. If it is not complete when its memory is wanted, or
// after a second, it spills to its place in the object's data file, and later
// symbols are written straight there. A repair symbol takes the slot of a source
// symbol that is missing, so an object never needs more disk than its size.
//
// Nothing here is safe for concurrent use.
package assemble

import (
	"container/list"
	"math/bits"
	"os"
	"time"

	"example.com/flutecast/fec"
)

const (
	defaultBudget = 24 << 20
	tableBudget   = 4 << 20 // slot tables of spilled blocks
	maxOpenStores = 64
	maxBufferAge  = time.Second // the most that a killed receiver loses
)

// Pool is the memory and the work folder that assemblies share.
type Pool struct {
	dir    *os.Root
	budget int
	now    time.Time

	used, idle int // bytes in buffers that are out, and in free
	free       map[int][][]byte
	wanted     bool // a buffer was taken since the last checkpoint

	buffered, spilled list.List // of *block, oldest first
	tableBytes        int
	spare             []*block
	stores            list.List // of *store with open files, oldest first

	decoder fec.Decoder
	work    workspace
	table   []byte
}

// NewPool keeps its files in dir. A budget of 0 is the default.
func NewPool(dir *os.Root, budget int) *Pool {
	if budget <= 0 {
		budget = defaultBudget
	}
	return &Pool{dir: dir, budget: budget, free: map[int][][]byte{}}
}

// SetTime tells the pool the time, by which it ages blocks.
func (p *Pool) SetTime(now time.Time) { p.now = now }

// sizeClass rounds up by at most an eighth, so that buffers can be reused.
func sizeClass(n int) int {
	step := 1 << max(bits.Len(uint(n))-4, 8)
	return (n + step - 1) &^ (step - 1)
}

// buffer returns n bytes, spilling the oldest blocks to stay in budget. If that
// is not enough it returns nil, unless the caller must have them.
func (p *Pool) buffer(n int, must bool) []byte {
	size := sizeClass(n)
	if size > p.budget && !must {
		return nil
	}
	for p.used+size > p.budget && p.buffered.Len() > 0 {
		p.buffered.Front().Value.(*block).spill()
	}
	if p.used+size > p.budget && !must {
		return nil
	}
	p.used, p.wanted = p.used+size, true
	if free := p.free[size]; len(free) > 0 {
		buf := free[len(free)-1]
		free[len(free)-1] = nil
		p.free[size], p.idle = free[:len(free)-1], p.idle-size
		return buf[:n]
	}
	if p.used+p.idle > p.budget {
		p.dropIdle()
	}
	return make([]byte, n, size)
}

func (p *Pool) release(buf []byte) {
	if size := cap(buf); size > 0 {
		p.used, p.idle = p.used-size, p.idle+size
		p.free[size] = append(p.free[size], buf)
	}
}

func (p *Pool) dropIdle() {
	clear(p.free)
	p.idle = 0
}

// Checkpoint saves the blocks that have waited long, or all of them, so that
// another process could carry on. Call it a few times a second.
func (p *Pool) Checkpoint(all bool) {
	for p.buffered.Len() > 0 {
		b := p.buffered.Front().Value.(*block)
		if !all && p.now.Sub(b.since) < maxBufferAge {
			break
		}
		b.spill()
	}
	for e := p.spilled.Front(); e != nil; {
		b := e.Value.(*block)
		e = e.Next()
		if b.dirty {
			b.saveTable()
		} else if len(b.extraESIs) == 0 {
			b.drop()
		}
	}
	if !p.wanted && p.used == 0 && p.spilled.Len() == 0 {
		p.dropIdle()
		p.decoder, p.work = fec.Decoder{}, workspace{}
	}
	p.wanted = false
}

// trimTables keeps the slot tables in memory within their budget.
func (p *Pool) trimTables() {
	for p.tableBytes > tableBudget && p.spilled.Len() > 1 {
		b := p.spilled.Front().Value.(*block)
		b.saveTable()
		b.drop()
	}
}

// Close saves every block, and closes the files.
func (p *Pool) Close() {
	p.Checkpoint(true)
	for p.stores.Len() > 0 {
		p.stores.Front().Value.(*store).close()
	}
}
