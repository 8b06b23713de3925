package receiver

import (
	"context"
	"slices"
	"time"

	"example.com/flutecast/flute"
	"example.com/flutecast/internal/span"
	"example.com/flutecast/internal/surveywire"
)

// questionLifetime is how long a description from a question holds. No FDT renews that of an unhashed file.
const questionLifetime = 48 * time.Hour

// answer says what this receiver lacks of a question's files. It confirms none:
// a file that is not sent is still described, and judged then as any other.
func (t *sessions) answer(ctx context.Context, ch flute.Channel, q *surveywire.Question) (a surveywire.Answer) {
	a.Holds = make([]bool, len(q.Whole))
	for i, f := range q.Whole {
		a.Holds[i] = t.in.store.Holds(&flute.File{Location: f.Location, ContentLength: f.Length, XXH64: f.XXH64, SHA256: f.SHA256, Encryption: f.Encryption})
	}
	if q.Table == nil {
		return a
	}
	table, err := flute.ParseFDT(q.Table, time.Now())
	if err != nil || len(table.Files) > surveywire.MaxFiles {
		return a
	}
	for i := range table.Files {
		a.Lacks = append(a.Lacks, t.lackOf(ctx, ch, &table, &table.Files[i]))
	}
	return a
}

// lackOf takes a large file in ahead of its packets, and gives it what the folder has of it.
func (t *sessions) lackOf(ctx context.Context, ch flute.Channel, table *flute.FDT, f *flute.File) (lack surveywire.Lack) {
	const compareCheck = 5 * time.Millisecond
	loop := t.in.loop
	loop.Enter()
	defer loop.Leave()
	g := t.expect(ch, table)
	if g == nil || f.Unhashed() && t.in.needsDigest(g, f) {
		return surveywire.Lack{Unsure: true, Spans: span.All(f.ContentLength)}
	}
	o := t.in.admit(g, f, false)
	t.machine.Describe(g.link.Session(), f, loop.Now().Add(questionLifetime), loop.Now())
	if o == nil {
		return lack
	}
	for o.comparing && ctx.Err() == nil {
		loop.Leave()
		time.Sleep(compareCheck)
		loop.Enter()
	}
	if details := g.link.Details(f); details != nil && o.Divisible() && !o.File.Unhashed() {
		loop.Leave()
		o.draft(details)
		loop.Enter()
	}
	if o.phase == receiving {
		var err error
		if lack.Spans, err = o.asm.Lacking(surveywire.MaxSpans / len(table.Files)); err != nil {
			lack.Spans = span.All(f.ContentLength)
		}
	}
	return lack
}

// expect returns the origin of a session that may not have sent a packet yet, or nil if it is not wanted.
func (t *sessions) expect(ch flute.Channel, table *flute.FDT) *origin {
	if !t.in.loop.Running() {
		return nil
	}
	s := t.machine.Expect(ch, table, t.in.loop.Now())
	if s == nil {
		return nil
	}
	g := t.originOf(s)
	g.link.Began(s)
	g.link.Described(s)
	return g
}

// needsDigest reports whether the folder may have an unhashed file, or much of it.
func (in *intake) needsDigest(g *origin, f *flute.File) bool {
	offer, err := g.transfer.Judge(f)
	return err == nil && (in.store.NeedsDigest(&offer) ||
		slices.ContainsFunc(in.objects[offer.Path], func(o *object) bool { return o.name != offer.UnhashedName() || !o.File.Unhashed() }))
}
