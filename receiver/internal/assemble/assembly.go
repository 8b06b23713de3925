package assemble

import (
	"fmt"
	"hash"
	"io/fs"
	"os"
	"slices"

	"example.com/flutecast/fec"
)

const (
	maxBlocks     = 1 << 24
	maxBlockBytes = 128 << 20 // of a block that may have to be decoded
	maxK          = 1 << 16
	inMemoryBytes = 1 << 20 // a one-block object up to this size never touches the work folder
	catchUpBytes  = 8 << 20 // read back for the digest at a time
)

// Check reports whether an object with valid parameters is within this package's limits.
func Check(oti fec.OTI) error {
	part := oti.Partition()
	size := int64(part.K(0)) * int64(oti.SymbolLength)
	switch {
	case part.Blocks() > maxBlocks:
		return fmt.Errorf("%d source blocks are over the limit of %d", part.Blocks(), maxBlocks)
	case part.K(0) > maxK:
		return fmt.Errorf("%d symbols a block are over the limit of %d", part.K(0), maxK)
	case oti.ID != fec.NoCode && size > maxBlockBytes:
		return fmt.Errorf("source blocks of %d bytes are over the limit of %d", size, maxBlockBytes)
	}
	return nil
}

// Assembly is one object on its way to being whole.
type Assembly struct {
	pool  *Pool
	oti   fec.OTI
	part  fec.Partition
	store store

	states states
	active map[int]*block
	done   int   // whole blocks
	held   int64 // symbols that count towards the object
	err    error // from a spill

	// The digest follows the whole blocks at the front of the object.
	digest   hash.Hash
	digested int
	inMemory []byte

	// Dialect is where a session keeps the Reed-Solomon dialect that it was found
	// to use. It is consulted only if the OTI names none.
	Dialect   *fec.Dialect
	ambiguous map[int]struct{}

	// Recovered counts source symbols that decoding supplied.
	Recovered int64
	// Touched is the source symbols of the blocks of which any symbol came, and
	// Arrived those of them that came themselves. Their ratio shows the loss.
	Touched, Arrived int64
}

// New starts an object that passed Check. digest, which may be nil, is fed as far as is cheap.
func (p *Pool) New(name string, oti fec.OTI, digest hash.Hash) *Assembly {
	return &Assembly{
		pool: p, oti: oti, part: oti.Partition(), store: store{pool: p, name: name}, digest: digest,
		Dialect: new(fec.Dialect),
	}
}

// Resume takes up the files that an earlier Assembly of this name left. If they
// cannot be read, the object starts from nothing.
func (a *Assembly) Resume() error {
	a.store.exists, a.store.resumed = true, true
	err := a.load()
	if err != nil {
		_ = a.Reset() // the first error is the one to tell
	}
	return err
}

func (a *Assembly) load() error {
	saved := make([]byte, a.part.Blocks())
	if err := a.store.readMap(saved, 0); err != nil {
		return err
	}
	for sbn, state := range saved {
		switch state {
		case whole:
			a.states.set(sbn, whole)
			a.done++
			a.held += int64(a.part.K(sbn))
		case partial:
			a.states.set(sbn, partial)
			b, err := a.block(sbn)
			if err != nil {
				return err
			}
			a.held += int64(b.count)
			if b.count < len(b.slots) {
				b.drop()
			} else if err := b.finish(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (a *Assembly) offsetOf(sbn int) int64 {
	return min(a.part.First(sbn)*int64(a.oti.SymbolLength), a.oti.TransferLength)
}

func (a *Assembly) setState(sbn int, state blockState) error {
	a.pool.table = append(a.pool.table[:0], state)
	err := a.store.writeMap(a.pool.table, int64(sbn))
	if err == nil || state == untouched {
		a.states.set(sbn, state)
	}
	return err
}

// Put takes consecutive symbols that lie within the object, and returns how many were new.
func (a *Assembly) Put(sbn, esi int, data []byte) (fresh int, err error) {
	if a.err != nil {
		err, a.err = a.err, nil
		return 0, err
	}
	b, err := a.block(sbn)
	if b == nil {
		if err == nil && esi >= a.part.K(sbn) && a.dialect() == 0 {
			err = a.learnDialect(sbn, esi, data)
		}
		return 0, err
	}
	k := len(b.slots)
	if b.count == 0 {
		a.Touched += int64(k)
	}
	for e := a.oti.SymbolLength; len(data) > 0; esi++ {
		symbol := data[:min(e, len(data))]
		if data = data[len(symbol):]; b.has(esi) {
			continue
		}
		if err := b.put(esi, symbol); err != nil {
			return fresh, err
		}
		if fresh++; esi < k {
			a.Arrived++
		}
	}
	if fresh > 0 && b.count == k {
		err = b.finish()
	}
	if a.pool.tableBytes > tableBudget {
		a.pool.trimTables()
	}
	return fresh, err
}

// Complete reports whether every block is whole.
func (a *Assembly) Complete() bool { return a.done == a.part.Blocks() }

// Held returns how many symbols count towards the object, and how many it takes.
func (a *Assembly) Held() (held, total int64) { return a.held, a.part.Symbols() }

// Blocks returns how many blocks are whole, and how many there are.
func (a *Assembly) Blocks() (done, total int) { return a.done, a.part.Blocks() }

// commit records a whole block. data is the block in symbol order, or nil if it lies finished on disk.
func (b *block) commit(data []byte) error {
	a, sbn, p := b.Assembly, b.sbn, b.pool
	size := int(a.offsetOf(sbn+1) - b.offset)
	if data != nil && a.oti.SubBlocks > 1 {
		p.work.ordered = slices.Grow(p.work.ordered[:0], size)[:size]
		a.oti.FromSymbols(p.work.ordered, data)
		data = p.work.ordered
	}
	if data != nil {
		data = data[:size]
	}
	if b.buf != nil && a.part.Blocks() == 1 && size <= inMemoryBytes && !a.store.exists {
		a.inMemory = b.buf[:size]
		if a.oti.SubBlocks > 1 {
			copy(a.inMemory, data)
		}
		p.buffered.Remove(b.element)
		b.buf = nil
		b.enterSpilled()
		a.states.set(sbn, whole)
	} else if err := b.write(data); err != nil {
		_ = b.forget() // the first error is the one to tell
		return err
	}
	if a.digest != nil && data != nil && a.digested == sbn && a.inMemory == nil {
		a.digest.Write(data)
		a.digested++
	}
	a.done++
	delete(a.ambiguous, sbn)
	b.drop()
	return nil
}

func (b *block) write(data []byte) error {
	if data != nil {
		// The slots are about to be overwritten, and a crash must not find their table.
		if b.states.get(b.sbn) == partial {
			if err := b.setState(b.sbn, untouched); err != nil {
				return err
			}
		}
		if err := b.store.writeData(data, b.offset); err != nil {
			return err
		}
	}
	return b.setState(b.sbn, whole)
}

// catchUp feeds the digest blocks that were whole before their turn, while they are still in the cache.
// A long stretch of an object that is nearly whole is left to its last check, which reads on several cores.
func (a *Assembly) catchUp() error {
	behind := a.offsetOf(a.done) - a.offsetOf(a.digested)
	if missing := (a.part.Symbols() - a.held) * int64(a.oti.SymbolLength); behind > catchUpBytes+4*missing {
		return nil
	}
	for read := 0; a.digest != nil && a.inMemory == nil && a.states.get(a.digested) == whole; a.digested++ {
		from := a.offsetOf(a.digested)
		size := int(a.offsetOf(a.digested+1) - from)
		if read += size; read > catchUpBytes {
			break
		}
		w := &a.pool.work
		w.ordered = slices.Grow(w.ordered[:0], size)[:size]
		if err := a.store.readData(w.ordered, from); err != nil {
			return err
		}
		a.digest.Write(w.ordered)
	}
	return nil
}

// Content is a complete object: Data if it is small, and otherwise the file Name
// in the work folder, which may have padding at its end.
type Content struct {
	Data []byte
	Name string
	// Digest has been fed the first Digested bytes.
	Digest   hash.Hash
	Digested int64

	touched bool
	written fs.FileInfo
}

// Untouched reports whether the file Name, which is open, still has the bytes
// that Digest was fed, as far as the system can tell without reading them.
func (c *Content) Untouched(f *os.File, info fs.FileInfo) bool {
	return !c.touched && c.written != nil && os.SameFile(info, c.written) && info.ModTime().Equal(c.written.ModTime()) && solid(f, c.Digested)
}

// Content returns the complete object. It is valid until Reset.
func (a *Assembly) Content() Content {
	c := Content{Data: a.inMemory, Digest: a.digest, Digested: a.offsetOf(a.digested)}
	if s := &a.store; s.data != nil && s.check() == nil {
		c.touched = !s.watch.end() || s.touched
		c.written, _ = s.data.Stat() // without it, the file is read again
	}
	if a.store.close(); a.store.exists {
		c.Name = a.store.name + dataSuffix
	}
	return c
}

// Reset discards all that the object has, in memory and on disk.
func (a *Assembly) Reset() error {
	for _, b := range a.active {
		b.drop()
	}
	a.pool.release(a.inMemory)
	if a.digest != nil {
		a.digest.Reset()
	}
	err := a.store.remove()
	*a = Assembly{pool: a.pool, oti: a.oti, part: a.part, store: store{pool: a.pool, name: a.store.name, length: a.store.length}, digest: a.digest, Dialect: a.Dialect}
	return err
}

// Suspend saves the object for Resume, and reports whether it has anything on disk.
func (a *Assembly) Suspend() bool {
	for _, b := range a.active {
		if b.buf != nil {
			b.spill()
		}
	}
	for _, b := range a.active {
		b.saveTable()
		b.drop()
	}
	a.store.close()
	return a.store.exists
}

// Gap is what one block lacks.
type Gap struct {
	SBN, K int
	Held   int
	ESIs   []int // the fewest source symbols that should finish it; nil if it has none at all
}

// Count returns the number of symbols that should finish the block.
func (g Gap) Count() int {
	if g.ESIs == nil {
		return g.K
	}
	return len(g.ESIs)
}

// Gaps lists the unfinished blocks, until their lists and number reach limit.
func (a *Assembly) Gaps(limit int) ([]Gap, error) {
	var gaps []Gap
	for sbn := 0; sbn < a.part.Blocks() && limit > 0; sbn++ {
		state := a.states.get(sbn)
		if state == whole {
			continue
		}
		gap := Gap{SBN: sbn, K: a.part.K(sbn)}
		if state == partial || a.active[sbn] != nil {
			b, err := a.block(sbn)
			if err != nil {
				return nil, err
			}
			if gap.Held = b.count; b.count > 0 {
				gap.ESIs = b.wanted()
			}
			a.pool.trimTables()
		}
		gaps = append(gaps, gap)
		limit -= 1 + len(gap.ESIs)
	}
	return gaps, nil
}

func (b *block) wanted() []int {
	need := len(b.slots) - b.count
	// K symbols do not always determine a Raptor block, and a second request costs more than a few symbols.
	switch {
	case len(b.strays) > 0 && b.oti.ID == fec.Raptor:
		need += 4
	case len(b.strays) > 0 && (b.oti.ID == fec.RaptorQ || b.dialect() == 0), need == 0:
		need++
	}
	esis := make([]int, 0, need)
	for esi := 0; esi < len(b.slots) && len(esis) < need; esi++ {
		if !b.has(esi) {
			esis = append(esis, esi)
		}
	}
	return esis
}
