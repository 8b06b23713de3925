package store

import (
	"context"
	"database/sql"
	"errors"
	"slices"
	"strconv"
	"time"

	"example.com/flutecast/xmb"
)

const maxPageBytes = 8 << 20

// bounds say when the oldest entries go.
type bounds struct {
	notifications, pruneEvery int // of a provider
	reports, reportBytes      int // of a session
	channels                  int
	postponed                 int // notifications that wait for room on the disk
}

var defaultBounds = bounds{notifications: 100_000, pruneEvery: 1000, reports: 50_000, reportBytes: 128 << 20, channels: 16_384, postponed: 10_000}

// Operator is the provider that sees what every provider sees.
const Operator = "*"

// topic is all of a provider's notifications, or those of one service.
type topic struct {
	provider string
	service  int
}

// LastNotification returns the newest ID of any provider.
func (s *Store) LastNotification() int64 { return s.Counter("notification") }

// Notify gives n its ID and stores it. Readers see it once it is on disk.
func (s *Store) Notify(provider string, service int, n xmb.Notification) {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := s.counters["notification"] + 1
	n.ID = strconv.FormatInt(id, 10)
	statements := []statement{
		s.setCounter("notification", id),
		stmt(`INSERT INTO notifications VALUES ($1, $2, $3, $4)`, id, provider, service, document(n)),
	}
	s.notified[provider]++
	if s.notified[provider]%s.kept.pruneEvery == 1 { // also the first after a start
		statements = append(statements, stmt(`DELETE FROM notifications WHERE provider = $1 AND id <=
			(SELECT id FROM notifications WHERE provider = $1 ORDER BY id DESC LIMIT 1 OFFSET $2)`, provider, s.kept.notifications))
	}
	s.enqueue(&Commit{statements: statements, topics: []topic{{provider: provider}, {provider: Operator}, {service: service}}})
}

// Notifications returns those that match, waiting for one as q allows. If q names
// a service, the caller has checked that it is the provider's.
func (s *Store) Notifications(ctx context.Context, provider string, q xmb.Query) ([]xmb.Notification, error) {
	const columns = `SELECT document FROM notifications WHERE `
	query, about := stmt(columns+`provider = $1`, provider), topic{provider: provider}
	switch {
	case q.Service != 0:
		query, about = stmt(columns+`service = $1`, q.Service), topic{service: q.Service}
	case provider == Operator:
		query = stmt(columns + `TRUE`)
	}
	query = paged(query, q)
	deadline := time.After(q.Wait)
	for {
		news := s.watch(about)
		var list []xmb.Notification
		err := each(ctx, s.db, query, func(rows *sql.Rows) error {
			list = append(list, xmb.Notification{})
			return rows.Scan(jsonColumn{&list[len(list)-1]})
		})
		if err != nil || len(list) > 0 {
			return oldestFirst(list, q), err
		}
		select {
		case <-news:
		case <-deadline:
			return nil, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (s *Store) watch(t topic) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.watchers[t] == nil {
		s.watchers[t] = make(chan struct{})
	}
	return s.watchers[t]
}

// Unwatch drops what is kept for those who wait on a deleted service.
func (s *Store) Unwatch(service int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.wake([]topic{{service: service}})
}

func (s *Store) wake(topics []topic) {
	for _, t := range topics {
		if news := s.watchers[t]; news != nil {
			close(news)
			delete(s.watchers, t)
		}
	}
}

// Report is a stored reception report.
type Report struct {
	ID       int64
	Session  int
	Received time.Time
	Body     string
}

// PruneEvery is how many reports of a session may come between those that prune.
func (s *Store) PruneEvery() int { return s.kept.pruneEvery }

// AddReport stores a report. With prune it also drops the session's oldest beyond the bounds.
func (s *Store) AddReport(service, session int, body []byte, prune bool) *Commit {
	s.mu.Lock()
	defer s.mu.Unlock()
	id := s.counters["report"] + 1
	statements := []statement{
		s.setCounter("report", id),
		stmt(`INSERT INTO reports VALUES ($1, $2, $3, $4, $5, $6)`, id, service, session, time.Now().UnixMilli(), len(body), string(body)),
	}
	if prune {
		statements = append(statements, stmt(`DELETE FROM reports WHERE session = $1 AND id <= (SELECT MAX(id) FROM
			(SELECT id, COUNT(*) OVER newer AS n, SUM(size) OVER newer AS bytes FROM reports WHERE session = $1
				WINDOW newer AS (ORDER BY id DESC)) AS totals
			WHERE n > $2 OR bytes > $3)`, session, s.kept.reports, s.kept.reportBytes))
	}
	return s.enqueue(&Commit{statements: statements})
}

var errPageFull = errors.New("the page is full")

// Reports returns those that match, but fewer than q.Limit if they are large.
func (s *Store) Reports(ctx context.Context, q xmb.Query) ([]Report, error) {
	const columns = `SELECT id, session, received, body FROM reports WHERE `
	query := stmt(columns+`service = $1`, q.Service)
	if q.Session != 0 {
		query = stmt(columns+`session = $1`, q.Session)
	}
	var list []Report
	size := 0
	err := each(ctx, s.db, paged(query, q), func(rows *sql.Rows) error {
		var r Report
		var received int64
		if err := rows.Scan(&r.ID, &r.Session, &received, &r.Body); err != nil {
			return err
		}
		r.Received = time.UnixMilli(received)
		list = append(list, r)
		if size += len(r.Body); size > maxPageBytes {
			return errPageFull
		}
		return nil
	})
	if errors.Is(err, errPageFull) {
		err = nil
	}
	return oldestFirst(list, q), err
}

func paged(query statement, q xmb.Query) statement {
	order, n := "ASC", len(query.args)
	if q.Newest {
		order = "DESC"
	}
	tail := " AND id > $" + strconv.Itoa(n+1) + " ORDER BY id " + order + " LIMIT $" + strconv.Itoa(n+2)
	return stmt(query.sql+tail, append(query.args, q.After, q.Limit)...)
}

func oldestFirst[T any](list []T, q xmb.Query) []T {
	if q.Newest {
		slices.Reverse(list)
	}
	return list
}
