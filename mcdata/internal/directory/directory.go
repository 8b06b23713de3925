// Package directory holds who exists and what each may do: the user profiles,
// group configuration, functional aliases and partner systems.
package directory

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"

	"example.com/flutecast/mcdata/wire"
)

// Right is something that every user may do unless the configuration denies it.
type Right string

// The rights.
const (
	SendFiles       Right = "send-files"
	ReceiveFiles    Right = "receive-files"
	SendMessages    Right = "send-messages"
	ReceiveMessages Right = "receive-messages"
	Emergency       Right = "emergency"
)

var rights = []Right{SendFiles, ReceiveFiles, SendMessages, ReceiveMessages, Emergency}

// CheckRights refuses a list of denied rights that has an unknown one.
func CheckRights(deny []Right) error {
	for _, r := range deny {
		if !slices.Contains(rights, r) {
			return fmt.Errorf("deny: %q is not one of %v", r, rights)
		}
	}
	return nil
}

// User is a user profile.
type User struct {
	ID    string // the MCData ID, such as sip:unit1@example.org
	Token string
	Deny  []Right

	MaxReceiveSize int64 // larger files are not offered to this user; 0 is no limit
	Supervisor     bool  // reads the history of the user's groups, and cancels their emergency states
	EmergencyAlert bool  // each emergency request to a group also raises an alert
}

// May reports whether the user has the right.
func (u *User) May(r Right) bool { return !slices.Contains(u.Deny, r) }

// Group is a group's configuration. Zero sizes mean the service's limits.
type Group struct {
	ID      string
	Members []string
	Senders []string // the members that may send; empty means all

	MaxFileSize      int64
	MaxMandatorySize int64

	PreEstablished bool     // keep an MBMS session up, in place of one for each file
	Areas          []string // the MBMS sessions' geographical-area

	members map[string]bool
}

// Has reports whether user is a member.
func (g *Group) Has(user string) bool { return g.members[user] }

// Alias is a functional alias and the users that may activate it.
type Alias struct {
	ID    string
	Users []string
}

// Partner is another MCData system.
type Partner struct {
	Domain      string // its users' IDs end in @Domain
	URL         string // its server's base URL
	SendToken   string // what we present to it
	AcceptToken string // what it presents to us
}

// Has reports whether an ID lies in the partner's domain.
func (p *Partner) Has(id string) bool {
	at := strings.LastIndexByte(id, '@')
	return at >= 0 && strings.EqualFold(id[at+1:], p.Domain)
}

// Caller is the owner of a token: one of the two is set.
type Caller struct {
	User    *User
	Partner *Partner
}

// Name identifies the caller from one directory to the next.
func (c Caller) Name() string {
	if c.User != nil {
		return "user " + c.User.ID
	}
	return "partner " + c.Partner.Domain
}

// Directory is read-only once made.
type Directory struct {
	Groups   []*Group
	Aliases  []Alias
	Partners []*Partner

	users   map[string]*User
	groups  map[string]*Group
	callers map[[sha256.Size]byte]Caller // by digest, so that a lookup's time says nothing of a token
}

// New checks the configuration and indexes it.
func New(users []User, groups []Group, aliases []Alias, partners []Partner) (*Directory, error) {
	d := &Directory{users: map[string]*User{}, groups: map[string]*Group{}, callers: map[[sha256.Size]byte]Caller{}}
	for _, p := range partners {
		if err := d.addPartner(&p); err != nil {
			return nil, fmt.Errorf("partner %q: %w", p.Domain, err)
		}
	}
	for _, u := range users {
		if err := d.addUser(&u); err != nil {
			return nil, fmt.Errorf("user %q: %w", u.ID, err)
		}
	}
	for _, g := range groups {
		if err := d.addGroup(&g); err != nil {
			return nil, fmt.Errorf("group %q: %w", g.ID, err)
		}
	}
	for _, a := range aliases {
		if err := d.addAlias(a); err != nil {
			return nil, fmt.Errorf("alias %q: %w", a.ID, err)
		}
	}
	return d, nil
}

func checkID(id string, taken bool) error {
	switch {
	case id == "":
		return errors.New("needs an id")
	case strings.ContainsFunc(id, unicode.IsControl) || strings.TrimSpace(id) != id:
		return errors.New("the id has control characters or surrounding spaces")
	case taken:
		return errors.New("is listed twice")
	}
	return nil
}

func (d *Directory) addToken(token string, c Caller) error {
	digest := sha256.Sum256([]byte(token))
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) }) {
		return errors.New("needs a token, without spaces")
	}
	if _, taken := d.callers[digest]; taken {
		return errors.New("has the same token as another user or partner")
	}
	d.callers[digest] = c
	return nil
}

func (d *Directory) addPartner(p *Partner) error {
	if p.Domain == "" || d.PartnerOf("@"+p.Domain) != nil {
		return errors.New("needs a domain of its own")
	}
	if u, err := url.Parse(p.URL); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return errors.New("needs an http or https url")
	}
	if p.SendToken == "" {
		return errors.New("needs a send-token")
	}
	p.URL = strings.TrimRight(p.URL, "/")
	d.Partners = append(d.Partners, p)
	if err := d.addToken(p.AcceptToken, Caller{Partner: p}); err != nil {
		return fmt.Errorf("accept-token: %w", err)
	}
	return nil
}

func (d *Directory) addUser(u *User) error {
	if err := checkID(u.ID, d.users[u.ID] != nil); err != nil {
		return err
	}
	if p := d.PartnerOf(u.ID); p != nil {
		return fmt.Errorf("is in the domain of partner %q", p.Domain)
	}
	if err := CheckRights(u.Deny); err != nil {
		return err
	}
	d.users[u.ID] = u
	return d.addToken(u.Token, Caller{User: u})
}

func (d *Directory) addGroup(g *Group) error {
	if err := checkID(g.ID, d.groups[g.ID] != nil); err != nil {
		return err
	}
	g.members = make(map[string]bool, len(g.Members))
	for _, id := range g.Members {
		if d.users[id] == nil {
			return fmt.Errorf("member %q is not among the users", id)
		}
		if g.members[id] {
			return fmt.Errorf("member %q is listed twice", id)
		}
		g.members[id] = true
	}
	for _, id := range g.Senders {
		if !g.members[id] {
			return fmt.Errorf("sender %q is not a member", id)
		}
	}
	d.groups[g.ID] = g
	d.Groups = append(d.Groups, g)
	return nil
}

func (d *Directory) addAlias(a Alias) error {
	_, taken := d.Alias(a.ID)
	if err := checkID(a.ID, taken); err != nil {
		return err
	}
	for _, id := range a.Users {
		if d.users[id] == nil {
			return fmt.Errorf("%q is not among the users", id)
		}
	}
	d.Aliases = append(d.Aliases, a)
	return nil
}

// Authenticate returns the owner of a token.
func (d *Directory) Authenticate(token string) (Caller, bool) {
	c, ok := d.callers[sha256.Sum256([]byte(token))]
	return c, ok
}

// User returns nil for an unknown ID.
func (d *Directory) User(id string) *User { return d.users[id] }

// Group returns nil for an unknown ID.
func (d *Directory) Group(id string) *Group { return d.groups[id] }

// Alias looks up a functional alias.
func (d *Directory) Alias(id string) (Alias, bool) {
	if i := slices.IndexFunc(d.Aliases, func(a Alias) bool { return a.ID == id }); i >= 0 {
		return d.Aliases[i], true
	}
	return Alias{}, false
}

// PartnerOf returns the partner in whose domain an ID lies, or nil.
func (d *Directory) PartnerOf(id string) *Partner {
	for _, p := range d.Partners {
		if p.Has(id) {
			return p
		}
	}
	return nil
}

// Barred returns why reception control keeps a request from a user, or "".
func Barred(u *User, r *wire.Request) string {
	right := ReceiveMessages
	if r.Kind.IsFile() {
		right = ReceiveFiles
	}
	switch {
	case !u.May(right):
		return fmt.Sprintf("reception control: the recipient's profile denies %s", right)
	case r.Content != nil && u.MaxReceiveSize > 0 && r.Content.Size > u.MaxReceiveSize:
		return fmt.Sprintf("reception control: the recipient takes files up to %d bytes", u.MaxReceiveSize)
	}
	return ""
}

// Withheld returns why a request that was meant for a user may not reach it now, or "".
func (d *Directory) Withheld(user string, r *wire.Request) string {
	u := d.User(user)
	switch g := d.Group(r.Group); {
	case u == nil && d.PartnerOf(user) != nil:
		return "" // its own system decides
	case u == nil:
		return "the user no longer exists"
	case r.Group != "" && (g == nil || !g.Has(user)):
		return "the user is no longer a member of the group"
	}
	return Barred(u, r)
}
