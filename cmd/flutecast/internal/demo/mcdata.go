package demo

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"example.com/flutecast/cmd/flutecast/internal/config"
	"example.com/flutecast/internal/units"
	"example.com/flutecast/mcdata"
	"example.com/flutecast/mcdata/wire"
)

const (
	sender = "chief"
	group  = "sip:fire@example.org"
)

// members are the group's recipients. The last is out of coverage.
var members = []string{"unit1", "unit2", "unit3", "unit4"}

func userID(name string) string { return "sip:" + name + "@example.org" }

func (d *demo) mcdataConfig(room units.Size) config.MCData {
	c := config.MCData{Quota: room, MaxFileSize: room, Groups: []config.Group{{ID: group}}}
	for _, name := range append([]string{sender}, members...) {
		c.Users = append(c.Users, config.User{ID: userID(name), Token: config.Secret(d.client(name).Token)})
		c.Groups[0].Members = append(c.Groups[0].Members, userID(name))
	}
	return c
}

func (d *demo) client(name string) *mcdata.Client {
	return &mcdata.Client{URL: d.url, Token: d.token + "-" + name, HTTP: d.http}
}

// member is a listening MCData client.
type member struct {
	link  link
	files chan mcdata.ReceivedFile
}

// distribute is the second part: the first file goes to an MCData group.
func (d *demo) distribute(ctx context.Context) ([]Copy, error) {
	outside := members[len(members)-1]
	listening := map[string]*member{}
	for _, name := range members {
		m := &member{link: link{loss: d.Loss}, files: make(chan mcdata.ReceivedFile, 1)}
		if name == outside {
			m.link.loss = 1
		}
		stop, err := d.listen(ctx, name, m)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		defer stop()
		listening[name] = m
	}
	o, chief := d.originals[0], d.client(sender)
	d.say("")
	d.say("2. MCData group file distribution")
	d.say("%d units affiliate to %s. %s is out of coverage: no multicast reaches it.", len(members), group, outside)
	d.say("The %s uploads %s to the content server and sends it to the group.", sender, o.name)
	receipt, err := chief.SendFile(ctx, o.path, wire.Request{Group: group, Mandatory: true, Disposition: wire.WantCompleted}, mcdata.FileOptions{})
	if err != nil {
		return nil, err
	}
	if receipt.Via == wire.ViaMBMS {
		d.say("The server probes the coverage, finds that %s, and chooses MBMS.", receipt.Reason)
		d.say("It gives the units a key, waits until they listen, and pushes the encrypted file to the BM-SC over xMB.")
	} else {
		d.say("The server chooses HTTP: %s.", receipt.Reason)
	}
	t, err := chief.Wait(ctx, receipt.TransactionID, patience, nil)
	if err != nil {
		return nil, err
	}
	var copies []Copy
	for i, name := range members { // reports are sorted by user too
		r := t.Reports[i]
		d.say("The %s gets the report of %s: %s via %s after %v.", sender, name, r.Status, r.Via, r.Time.Sub(t.Request.Time).Round(time.Millisecond))
		copies = append(copies, listening[name].copyOf(name, o, r))
	}
	return copies, nil
}

func (d *demo) listen(ctx context.Context, name string, m *member) (stop func(), err error) {
	ready := make(chan error, 2)
	stop = start(ctx, func(ctx context.Context) {
		err := d.client(name).Listen(ctx, mcdata.ListenConfig{
			Dir: filepath.Join(d.Out, name), Drop: m.link.drop, Logger: d.Logger,
			OnReady: func(wire.Profile) { ready <- nil },
			OnFile:  func(f mcdata.ReceivedFile) { m.files <- f },
		})
		ready <- errors.Join(err, ctx.Err())
	})
	if err := <-ready; err != nil {
		stop()
		return nil, err
	}
	return stop, nil
}

func (m *member) copyOf(name string, o original, report wire.Report) Copy {
	c := Copy{Part: "mcdata", Receiver: name, Via: string(report.Via), Loss: m.link.measured()}
	if report.Status != wire.Completed {
		return o.check(c, fmt.Errorf("its report is %q %s", report.Status, report.Reason))
	}
	f := <-m.files // a client has the file before it reports
	c.Path, c.RecoveredSymbols, c.RepairedBytes, c.Seconds = f.Path, f.RecoveredSymbols, f.RepairedBytes, f.Elapsed.Seconds()
	return o.check(c, f.Err)
}
