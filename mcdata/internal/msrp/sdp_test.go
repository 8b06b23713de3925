package msrp

import (
	"reflect"
	"strings"
	"testing"
)

const offer = `v=0
o=unit1 1 1 IN IP6 2001:db8::1
s=
c=IN IP6 2001:db8::1
t=0 0
a=sendonly
m=message 7654 TCP/MSRP *
i=Sector 4
a=accept-types:image/* text/plain
a=path:msrp://[2001:db8::1]:7654/k3+x/Z;tcp
a=setup:actpass
a=file-selector:name:"north %22B%22 100%25.jpg" type:image/jpeg;x="a b" size:300 hash:md5:00 hash:sha-1:00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F:10:11:12:FF
a=file-transfer-id:Q7x
a=file-date:creation:"Mon, 15 May 2006 15:01:31 +0300"
a=file-range:1-300
`

func TestAnswerToAFileOffer(t *testing.T) {
	for _, text := range []string{offer, "\ufeff" + strings.ReplaceAll(offer, "\n", " \r\n") + "\r\n"} {
		d, err := ParseSDP(text)
		if err != nil {
			t.Fatal(err)
		}
		if d.File.Name != `north "B" 100%.jpg` || d.Path != (URI{false, "2001:db8::1", 7654, "k3+x/Z"}) || !d.Accepts("IMAGE/png") || d.Accepts("text/html") {
			t.Fatalf("%+v, %+v", d, d.File)
		}
		answer := d.Answer(URI{false, "192.0.2.1", 2855, "s"}, Passive)
		_, got, _ := strings.Cut(strings.ReplaceAll(answer.String(), "\r\n", "\n"), "s=-\n")
		want := `c=IN IP4 192.0.2.1
t=0 0
m=message 2855 TCP/MSRP *
a=recvonly
a=accept-types:image/* text/plain
a=path:msrp://192.0.2.1:2855/s;tcp
a=setup:passive
a=file-selector:name:"north %22B%22 100%25.jpg" type:image/jpeg size:300 hash:sha-1:00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F:10:11:12:FF
a=file-transfer-id:Q7x
a=file-range:1-300
`
		if err := d.CheckAnswer(answer); got != want || err != nil {
			t.Fatalf("%v; got\n%s", err, got)
		}
	}
}

func TestBadSDPNamesItsFault(t *testing.T) {
	for _, c := range [][3]string{
		{"v=0", "hello", "v=0"},
		{"i=Sector 4", "Sector 4", "type=value"},
		{"i=Sector 4", "m=audio 1 RTP/AVP 0", "more than one m="},
		{"i=Sector 4", "i=" + strings.Repeat("x", maxSDPBytes), "longer than"},
		{"message 7654", "message 0", "declined"},
		{"message 7654", "message 70000", "not a port"},
		{"TCP/MSRP", "TCP/TLS/MSRP", "needs TCP/MSRP"},
		{";tcp", ";ws", "a=path"},
		{";tcp", ";tcp msrp://relay/1;tcp", "relays"},
		{"a=accept-types", "a=other", "accept-types"},
		{"actpass", "holdconn", "a=setup"},
		{"size:300", "size:-1", "size"},
		{"100%25", "100%", "name"},
		{`.jpg"`, ".jpg", "file-selector"},
		{":12:FF", ":12", "20 bytes"},
		{"a=file-transfer-id:Q7x", "", "file-transfer-id"},
		{"1-300", "2-300", "whole files"},
	} {
		if _, err := ParseSDP(strings.Replace(offer, c[0], c[1], 1)); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%.40q: got %v, want %q", c[1], err, c[2])
		}
	}
}

func TestAnswersThatDoNotMatch(t *testing.T) {
	d, _ := ParseSDP(offer)
	for want, change := range map[string]func(*Description){
		"transport":        func(a *Description) { a.Path.TLS = true },
		"a=sendonly":       func(a *Description) { a.Direction = SendOnly },
		"a=setup":          func(a *Description) { a.Setup = ActPass },
		"accept-types":     func(a *Description) { a.AcceptTypes = []string{"audio/*"} },
		"file-transfer-id": func(a *Description) { a.File = &File{TransferID: "other"} },
	} {
		answer := d.Answer(ActiveURI(false), Active)
		change(&answer)
		if err := d.CheckAnswer(answer); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzSDP(f *testing.F) {
	f.Add(offer)
	f.Add(Description{Path: ActiveURI(true), AcceptTypes: []string{"*"}, MaxSize: 5, File: &File{Name: "a\r\n/b", TransferID: "x"}}.String())
	f.Fuzz(func(t *testing.T, text string) {
		d, err := ParseSDP(text)
		if err != nil || d.Path.Port == 0 || len(text) > maxSDPBytes/4 {
			return
		}
		if again, err := ParseSDP(d.String()); err != nil || !reflect.DeepEqual(again, d) {
			t.Fatalf("%+v became %+v, %v", d, again, err)
		}
	})
}
