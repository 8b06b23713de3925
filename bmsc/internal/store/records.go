package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"example.com/flutecast/xmb"
)

// Service is a stored service.
type Service struct {
	ID        int           `json:"id"`
	Provider  string        `json:"provider"`
	ServiceID string        `json:"service_id"`
	Features  []xmb.Feature `json:"features"` // nil if the provider named none
	Settings  xmb.Service   `json:"settings"` // as the provider wrote them

	WebhookCursor int64 `json:"-"`
}

// Session is a stored session. Its ID is unique in the whole BM-SC.
type Session struct {
	ID       int         `json:"id"`
	Service  int         `json:"service"`
	Created  int64       `json:"created"`
	Settings xmb.Session `json:"settings"` // as the provider wrote them

	// Given at creation. The settings may override the group and TSI.
	Group     netip.AddrPort `json:"group"`
	TSI       uint64         `json:"tsi"`
	PushKey   string         `json:"push_key"`   // in the URL for the provider
	PublicKey string         `json:"public_key"` // in the URLs for receivers

	Configured   bool             `json:"configured"`
	State        xmb.SessionState `json:"state"`
	ManifestSeen string           `json:"manifest_seen,omitzero"` // the URL, once it has been read
	UnsentTold   bool             `json:"unsent_told,omitzero"`   // the provider knows what the stop cut off
	// The announcement's version rises whenever its digest changes.
	Version int    `json:"version"`
	Digest  uint64 `json:"digest,string"`

	Numbering Numbering `json:"-"`
}

// File is a file that has been ingested.
type File struct {
	Location    string    `json:"location"`
	PushedAs    string    `json:"pushed_as,omitzero"` // its name; empty if it was pulled
	Entry       xmb.File  `json:"entry"`              // how to fetch and send it
	Ingested    time.Time `json:"ingested"`
	ContentType string    `json:"content_type,omitzero"`

	Blob   string `json:"blob,omitzero"` // its name in the spool; empty once released
	Size   int64  `json:"size"`
	XXH64  []byte `json:"xxh64"`
	MD5    []byte `json:"md5"`
	SHA256 []byte `json:"sha256,omitzero"`

	// What the origin said of this version, and the entry that it was fetched for.
	ETag         string `json:"etag,omitzero"`
	LastModified string `json:"last_modified,omitzero"`
	FetchedFor   string `json:"fetched_for,omitzero"`

	TOI        uint64    `json:"toi,omitzero"`
	Layout     string    `json:"layout,omitzero"` // the channel and FEC values that the TOI stands for
	RoundsDone int       `json:"rounds_done,omitzero"`
	Sent       time.Time `json:"sent,omitzero"` // the end of its last round
}

// PutService adds or replaces a service.
func (s *Store) PutService(r Service) *Commit {
	return s.submit("", stmt(`INSERT INTO services (id, document) VALUES ($1, $2)
		ON CONFLICT (id) DO UPDATE SET document = excluded.document`, r.ID, document(r)))
}

// SetWebhookCursor records the last notification that a service's webhook is done with.
func (s *Store) SetWebhookCursor(service int, cursor int64) *Commit {
	return s.submit(fmt.Sprint("cursor ", service), stmt(`UPDATE services SET webhook_cursor = $2 WHERE id = $1`, service, cursor))
}

// DeleteService also deletes the service's sessions, files and reports.
func (s *Store) DeleteService(id int) *Commit {
	return s.submit("", stmt(`DELETE FROM services WHERE id = $1`, id))
}

// AddSession stores a new session.
func (s *Store) AddSession(r Session) *Commit {
	return s.submit("", stmt(`INSERT INTO sessions (id, service, document) VALUES ($1, $2, $3)`, r.ID, r.Service, document(r)))
}

// UpdateSession does nothing if the session has been deleted.
func (s *Store) UpdateSession(r Session) *Commit {
	return s.submit(fmt.Sprint("session ", r.ID), stmt(`UPDATE sessions SET document = $2 WHERE id = $1`, r.ID, document(r)))
}

// DeleteSession also deletes the session's files and reports.
func (s *Store) DeleteSession(id int) *Commit {
	return s.submit("", stmt(`DELETE FROM sessions WHERE id = $1`, id))
}

// PutFile adds or replaces a file. It fails if the session has been deleted.
func (s *Store) PutFile(session int, r File) *Commit {
	return s.submit(fileSubject(session, r.Location), stmt(`INSERT INTO files VALUES ($1, $2, $3)
		ON CONFLICT (session, location) DO UPDATE SET document = excluded.document`, session, r.Location, document(r)))
}

// DeleteFile forgets a file.
func (s *Store) DeleteFile(session int, location string) *Commit {
	return s.submit(fileSubject(session, location), stmt(`DELETE FROM files WHERE session = $1 AND location = $2`, session, location))
}

func fileSubject(session int, location string) string {
	return fmt.Sprintf("file %d %s", session, location)
}

// State is all that a restart needs.
type State struct {
	Services []Service
	Sessions []Session
	Files    map[int][]File // by session
}

// Load reads the state.
func (s *Store) Load(ctx context.Context) (State, error) {
	state := State{Files: map[int][]File{}}
	for query, scan := range map[string]func(*sql.Rows) error{
		`SELECT document, webhook_cursor FROM services ORDER BY id`: func(rows *sql.Rows) error {
			var r Service
			err := rows.Scan(jsonColumn{&r}, &r.WebhookCursor)
			state.Services = append(state.Services, r)
			return err
		},
		`SELECT document, next_toi, next_instance FROM sessions ORDER BY id`: func(rows *sql.Rows) error {
			var r Session
			err := rows.Scan(jsonColumn{&r}, &r.Numbering.TOI, &r.Numbering.Instance)
			state.Sessions = append(state.Sessions, r)
			return err
		},
		`SELECT document, session FROM files`: func(rows *sql.Rows) error {
			var r File
			var session int
			err := rows.Scan(jsonColumn{&r}, &session)
			state.Files[session] = append(state.Files[session], r)
			return err
		},
	} {
		if err := each(ctx, s.db, stmt(query), scan); err != nil {
			return State{}, fmt.Errorf("reading the BM-SC's state: %w", err)
		}
	}
	return state, nil
}

// document encodes a record now, since its owner may go on changing it. A record
// that cannot be encoded becomes NULL, which the schema refuses.
func document(record any) any {
	b, err := json.Marshal(record)
	if err != nil {
		return nil
	}
	return string(b)
}

type jsonColumn struct{ into any }

func (c jsonColumn) Scan(value any) error {
	text, _ := value.(string)
	return json.Unmarshal([]byte(text), c.into)
}
