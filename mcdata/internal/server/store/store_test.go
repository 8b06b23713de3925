package store

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"testing"
	"time"

	"example.com/flutecast/internal/database/databasetest"
	"example.com/flutecast/mcdata/wire"
)

// Between them these run every statement of the package.
func TestStore(t *testing.T) {
	suite := databasetest.Suite{}
	for name, test := range map[string]func(*rig){
		"a request from its admission to its purge": (*rig).request,
		"groups, peers and the outbox":              (*rig).state,
		"a write is whole or nothing":               (*rig).atomicity,
	} {
		suite[name] = func(t *testing.T, ctx context.Context) {
			r := &rig{t: t, open: func(path string) (*Store, int64, error) { return Open(ctx, path) }, path: filepath.Join(t.TempDir(), "db")}
			r.restart()
			defer func() { r.ok(r.Close()) }()
			test(r)
		}
	}
	suite.Run(t)
}

type rig struct {
	*Store
	t    *testing.T
	path string
	open func(path string) (*Store, int64, error)
}

func (r *rig) ok(errs ...error) {
	r.t.Helper()
	if err := errors.Join(errs...); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) restart() (last int64) {
	if r.Store != nil {
		r.ok(r.Close())
	}
	var err error
	r.Store, last, err = r.open(r.path)
	r.ok(err)
	return last
}

func (r *rig) write(apply func(tx *Tx) []error) {
	r.t.Helper()
	r.ok(r.Write(r.t.Context(), func(tx *Tx) error { return errors.Join(apply(tx)...) }))
}

// is returns a check of a query's result. Records are shown by what names them.
func (r *rig) is(want string) func(got any, err error) {
	return func(got any, err error) {
		r.t.Helper()
		switch list := got.(type) {
		case []Transaction:
			got = mapped(list, func(t Transaction) any { return t.Request.TransactionID })
		case []wire.Event:
			got = mapped(list, func(e wire.Event) any { return e.ID })
		case []wire.Report:
			got = mapped(list, func(r wire.Report) any { return r.User })
		case []File:
			got = mapped(list, func(f File) any { return f.Name })
		case []Outgoing:
			got = mapped(list, func(o Outgoing) any { return o.Seq })
		}
		if err != nil || fmt.Sprint(got) != want {
			r.t.Errorf("got %v, %v; want %s", got, err, want)
		}
	}
}

func mapped[T any](list []T, name func(T) any) (names []any) {
	for _, item := range list {
		names = append(names, name(item))
	}
	return names
}

func (r *rig) request() {
	now := time.Now()
	later := now.Add(time.Hour)
	file := &Transaction{FileID: "f", Request: wire.Request{TransactionID: "file", From: "s", Group: "g", Time: now, Emergency: true}}
	text := &Transaction{Request: wire.Request{TransactionID: "text", From: "s", ConversationID: "c", Time: now}}
	delivery := func(t *Transaction, seq int64, status wire.Status) Delivery {
		return Delivery{wire.Report{TransactionID: t.Request.TransactionID, User: "a", Status: status, Time: now}, seq}
	}
	r.write(func(tx *Tx) []error {
		text.Seq, file.Seq = tx.Next(), tx.Next()
		return []error{
			tx.AddFile(&File{ID: "f", Content: wire.Content{Name: "caf\xe9\x00", Size: 1 << 40, Expires: later}}),
			tx.AddTransaction(text, later), tx.AddDeliveries(delivery(text, text.Seq, wire.Pending), []string{"a"}),
			tx.AddTransaction(file, later), tx.AddDeliveries(delivery(file, file.Seq, wire.Pending), []string{"a", "B"}),
			tx.AddDeliveries(delivery(file, 0, wire.NotAffiliated), []string{"away"}),
			tx.AddEvent("a", &wire.Event{ID: tx.Next()}), tx.UpdateTransaction(file),
		}
	})
	r.is("3")(r.restart(), nil)
	r.is("[caf\xe9\x00]")(r.Files())
	r.is("<nil>")(r.File("\xff\x00"))
	r.is("[]")(r.ExpiredFiles(now))
	r.is("[1 2 3]")(r.Backlog("a", 0, 0, math.MaxInt64, 10))
	r.is("[2]")(r.UrgentBacklog("a", 0, math.MaxInt64, 10))
	r.is("[2]")(r.OpenFiles("a", 10))
	r.is("[B a away]")(r.Reports("file"))
	r.is("[file]")(r.Held("g", "away"))
	r.is("[file]")(r.Offers("f", "a"))
	r.is("[file]")(r.Unanswered())
	r.is("[text]")(r.WithoutFile())
	r.is("[text file]")(r.Open(0, 10))
	r.is("[file]")(r.History("a", []string{"g"}, Filter{Before: math.MaxInt64, Limit: 10}))
	r.is("[text]")(r.History("s", nil, Filter{Conversation: "c", Before: math.MaxInt64, Limit: 10}))
	r.is("true")(r.HasSent("s", 2))
	r.is("false")(r.HasSent("s", 3))

	done := delivery(file, file.Seq, wire.Completed)
	r.write(func(tx *Tx) []error {
		r.is("1")(tx.Decline("file", "B"))
		r.is("[a]")(tx.Renumber("text", tx.Next()))
		return []error{tx.UpdateDelivery(&done), tx.HoldReport(done.Report, now), tx.UpdateDelivery(new(delivery(text, 4, wire.Delivered)))}
	})
	r.is("false")(r.Unsettled("text", false))
	r.is("true")(r.Unsettled("text", true))
	r.is("[file]")(r.DueForFlush(now))
	stored, err := r.Delivery("file", "a")
	r.is("completed")(stored.Status, err)
	progress, err := r.Progress(5, 2)
	r.ok(err)
	r.is("[1 3 1]")([]int{len(progress), progress[0].Recipients, progress[0].Completed}, nil)
	r.is("[B away]")(progress[0].Sample, nil)

	r.write(func(tx *Tx) []error {
		r.is("[a]")(tx.TakeHeldReports("file"))
		r.is("[]")(tx.TakeHeldReports("file"))
		return []error{tx.DeleteFile("f")}
	})
	r.is("[file]")(r.Expiring(now))
	r.write(func(tx *Tx) []error { return []error{tx.MarkExpired("file"), tx.Purge(later, later)} })
	r.is("<nil>")(r.Transaction("file"))
	r.is("[]")(r.Backlog("a", 0, 0, math.MaxInt64, 10))
	r.is("[text]")(r.History("s", nil, Filter{Before: math.MaxInt64, Limit: 10}))
}

func (r *rig) state() {
	now := time.Now()
	later := now.Add(time.Hour)
	report := func(id string) Outgoing { return Outgoing{Report: &wire.Report{TransactionID: id}} }
	r.write(func(tx *Tx) []error {
		return []error{
			tx.Enqueue("p", report("x"), 0, 0, later), tx.Enqueue("p", report("x"), 0, 9, later), tx.Enqueue("p", report("y"), 0, 5, later),
			tx.SetAffiliation("g", "a", true), tx.SetAffiliation("g", "b", true), tx.SetAffiliation("g", "b", false),
			tx.SetAlias("chief", "a", true), tx.SetAlias("chief", "b", true), tx.SetAlias("chief", "c", true), tx.SetAlias("chief", "b", false),
			tx.SetEmergency(GroupEmergency, "g", "a"), tx.SetEmergency(GroupEmergency, "g", "b"),
			tx.SetEmergency(UserEmergency, "a", "a"), tx.CancelEmergency(UserEmergency, "a"),
			tx.AddService(Service{1, "old"}), tx.AddService(Service{1, "new"}), tx.DeleteService(Service{1, "old"}),
			tx.PutPolicySession(PolicySession{ID: "s"}), tx.PutPolicySession(PolicySession{ID: "s", Peer: "pcf"}),
			tx.PutPolicySession(PolicySession{ID: "gone"}), tx.DeletePolicySession("gone"),
		}
	})
	r.restart()
	r.is("map[a:true b:false]")(r.Affiliations("g"))
	r.is("false")(r.Affiliated("g", "b"))
	r.is("[c a]")(r.AliasHolders("chief"))
	r.is("a")(r.Initiator(GroupEmergency, "g"))
	r.is("")(r.Initiator(UserEmergency, "a"))
	r.is("[{1 new}]")(r.Services())
	sessions, err := r.PolicySessions()
	r.is("[pcf]")(mapped(sessions, func(s PolicySession) any { return s.Peer }), err)
	r.is("[3 1]")(r.Outbox("p", 0, now, 10))
	r.write(func(tx *Tx) []error { return []error{tx.Dequeue(1), tx.Postpone(3, later)} })
	r.is("[2]")(r.Outbox("p", 0, now, 10))
}

func (r *rig) atomicity() {
	var batch []*write
	for _, user := range []string{"a", "b", "c"} {
		batch = append(batch, &write{apply: func(tx *Tx) error {
			err := tx.SetAffiliation("g", user, true)
			if user == "b" {
				err = errors.Join(tx.AddFile(&File{}), tx.AddFile(&File{}))
			}
			return err
		}})
	}
	r.is("true")(r.commit(batch) == nil && batch[1].err != nil, nil)
	r.is("map[a:true c:true]")(r.Affiliations("g"))
	r.is("[]")(r.Files())
}
