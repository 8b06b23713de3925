package n5

import (
	"errors"
	"net/http/httptrace"
	"net/url"
	"path"
	"time"
)

// namingTime is how long a notification may take to name a session whose answer never came.
const namingTime = 10 * time.Minute

type unanswered struct {
	asked   time.Time // zero if the request never left
	session string    // the PCF's name for it, once a notification has told
}

// sessionAt returns the appSessionId in a context's URI, or "". Only that segment
// is kept: a PCF often names itself otherwise than we reach it.
func (af *AF) sessionAt(uri string) string {
	collection, _ := url.Parse(af.sessions) // it has passed CheckURL
	u, err := collection.Parse(uri)
	if err != nil {
		return ""
	}
	if parent, session := path.Split(path.Clean(u.EscapedPath())); path.Base(parent) == "app-sessions" {
		return session
	}
	return ""
}

// expectName notes a request, and returns what to call when it has a connection.
func (af *AF) expectName(id string) func(httptrace.GotConnInfo) {
	u := new(unanswered)
	af.mu.Lock()
	defer af.mu.Unlock()
	af.unanswered[id] = u
	return func(httptrace.GotConnInfo) {
		af.mu.Lock()
		defer af.mu.Unlock()
		u.asked = time.Now()
	}
}

func (af *AF) learnName(id, uri string) {
	af.mu.Lock()
	defer af.mu.Unlock()
	if u := af.unanswered[id]; u != nil && u.session == "" {
		u.session = af.sessionAt(uri)
	}
}

// lateName returns an error while a name may yet come, and "" once none will.
func (af *AF) lateName(id string) (string, error) {
	af.mu.Lock()
	defer af.mu.Unlock()
	u := af.unanswered[id]
	if u == nil { // an earlier run asked for it
		u = &unanswered{asked: time.Now()}
		af.unanswered[id] = u
	}
	if u.session == "" && time.Since(u.asked) < namingTime {
		return "", errors.New("the PCF never answered, and no notification has named the session yet")
	}
	return u.session, nil
}

func (af *AF) settle(id string) {
	af.mu.Lock()
	defer af.mu.Unlock()
	delete(af.unanswered, id)
}
