package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"testing/iotest"

	"example.com/flutecast/internal/lan"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

// path is a way from the sender to its recipients, under load.
type path struct {
	flags []string     // of the sender
	live  []int        // the hosts that must get each emergency
	load  func() int64 // the bytes that have crossed the busiest link
	// messagesClear is set where a message slows the large files too.
	messagesClear bool
}

const (
	port, bmscPort = 8080, 8081
	// The large files have a group of their own, since an emergency raises all of its group's.
	incident, maps = "sip:incident@home.test", "sip:maps@home.test"
	// bulkFiles is as many as a client downloads at once.
	bulkFiles = 4
)

func user(host int) string { return fmt.Sprintf("sip:%d@home.test", host) }

const (
	chief, clerk    = "sip:chief@home.test", "sip:clerk@home.test"
	guest, neighbor = "sip:guest@away.test", "sip:neighbor@away.test"
)

// A user's token is its ID.
func profiles(ids ...string) (list []map[string]string) {
	for _, id := range ids {
		list = append(list, map[string]string{"id": id, "token": id})
	}
	return list
}

func partner(domain, url, send, accept string) []map[string]string {
	return []map[string]string{{"domain": domain, "url": url, "send-token": send, "accept-token": accept}}
}

// join starts the members' clients, and then takes a tenth of them out of reach.
func (s *site) join(flags func(host int) []string) (live []int, err error) {
	for host := firstMember; host < len(s.Hosts) && err == nil; host++ {
		if err = s.listen(host, flags(host)...); err == nil && (host-firstMember)%10 == 9 {
			err = s.unplug(host)
		} else {
			live = append(live, host)
		}
	}
	return live, err
}

// client makes its connections from a host.
func (s *site) client(host, server int, id string) *mcdata.Client {
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = s.Hosts[host].Do(func() error {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}
	return &mcdata.Client{URL: s.url(server, port), Token: id, HTTP: &http.Client{Transport: &http.Transport{DialContext: dial}}}
}

// flood has a user on the server's own host send the large file to each target, several times over.
func (s *site) flood(server int, id string, targets ...wire.Request) error {
	file, err := os.Open(s.bulk)
	if err != nil {
		return err
	}
	defer file.Close()
	c := s.client(server, server, id)
	content, err := c.Upload(s.ctx, mcdata.Upload{Body: file, Size: bulkSize, Name: filepath.Base(s.bulk)})
	for _, r := range slices.Repeat(targets, bulkFiles) {
		if r.Kind, r.Content, r.Via = wire.FD, content, wire.ViaHTTP; err == nil && r.Group != "" {
			err = c.SetAffiliation(s.ctx, r.Group, true)
		}
		if err == nil {
			_, err = c.Submit(s.ctx, r)
		}
	}
	return err
}

// keepUploading fills the link from the sender's host to the server. Each upload
// fails at its end, so that the pool does not fill.
func (s *site) keepUploading() error {
	file, err := os.Open(s.bulk)
	if err != nil {
		return err
	}
	c := s.client(senderHost, serverHost, clerk)
	s.running.Go(func() {
		defer file.Close()
		for s.ctx.Err() == nil {
			body := io.MultiReader(io.NewSectionReader(file, 0, bulkSize), iotest.ErrReader(errors.New("enough")))
			_, _ = c.Upload(s.ctx, mcdata.Upload{Body: body, Size: bulkSize + 1})
		}
	})
	return nil
}

// groupPath loads the server's link in both directions, and the sender's.
func groupPath(s *site) (path, error) {
	bmsc, err := s.serve(serverHost, bmscPort, map[string]any{"providers": []map[string]string{{"name": "mcdata", "token": "provider"}}})
	if err != nil {
		return path{}, err
	}
	members := []string{chief, clerk}
	for host := firstMember; host < len(s.Hosts); host++ {
		members = append(members, user(host))
	}
	_, err = s.serve(serverHost, port, map[string]any{"mcdata": map[string]any{
		"users":    profiles(members...),
		"groups":   []map[string]any{{"id": incident, "members": slices.Delete(slices.Clone(members), 1, 2)}, {"id": maps, "members": members[1:]}},
		"bmsc":     map[string]string{"url": s.url(serverHost, bmscPort), "token": "provider"},
		"partners": partner("away.test", s.url(partnerHost, port), "from-home", "from-away"),
	}})
	if err != nil {
		return path{}, err
	}
	login := func(id string) []string { return []string{"--server", s.url(serverHost, port), "--token", id} }
	p := path{flags: append(login(chief), "--group", incident), load: s.counter(serverHost, sent)}
	p.live, err = s.join(func(host int) []string { return login(user(host)) })
	return p, cmp.Or(err, hang(bmsc), s.flood(serverHost, clerk, wire.Request{Group: maps}), s.keepUploading())
}

// partnerPath also fills the partner's outbox, and the link from the partner to its user.
func partnerPath(s *site) (path, error) {
	p, err := groupPath(s)
	if err != nil {
		return p, err
	}
	_, err = s.serve(partnerHost, port, map[string]any{"mcdata": map[string]any{
		"users": profiles(guest, neighbor), "partners": partner("home.test", s.url(serverHost, port), "from-away", "from-home"),
	}})
	if err == nil {
		err = s.listen(spareHost, "--server", s.url(partnerHost, port), "--token", guest)
	}
	p.live, p.flags = []int{spareHost}, []string{"--server", s.url(serverHost, port), "--token", chief, "--to", guest}
	to := wire.Request{To: guest}
	if err = cmp.Or(err, s.flood(serverHost, clerk, to, to)); err == nil {
		err = s.flood(partnerHost, neighbor, slices.Repeat([]wire.Request{to}, 1+s.rounds/30)...)
	}
	return p, err
}

// offNetworkPath has clients send a large file at the default rate, which is the
// links' own. The switch passes multicast to every port.
func offNetworkPath(s *site) (path, error) {
	if err := s.run(senderHost, "keygen", "--out", s.dir); err != nil {
		return path{}, err
	}
	as := func(id string) []string {
		return []string{"--off-network", "--key", filepath.Join(s.dir, "group.key"), "--user", id}
	}
	sending := []string{"--iface", lan.Interface, "--state", s.dir}
	live, err := s.join(func(host int) []string { return as(user(host)) })
	if err != nil {
		return path{}, err
	}
	// It outlasts the run, since encrypting the next one would take the processors that all hosts share.
	if err := os.Truncate(s.bulk, bulkSize+int64(s.rounds)*linkRate/8*3/4); err != nil {
		return path{}, err
	}
	for i, host := range []int{serverHost, partnerHost}[:s.bulkSenders] {
		s.running.Go(func() {
			for s.ctx.Err() == nil { // the load that is measured shows whether these work
				_ = s.run(host, slices.Concat([]string{"mcdata", "send", s.bulk, "--to", user(live[i])}, as(user(host)), sending)...)
			}
		})
	}
	return path{slices.Concat(as(chief), sending, []string{"--group", incident}), live, s.counter(live[len(live)-1], received), true}, nil
}
