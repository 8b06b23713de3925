package msrp

import (
	"bytes"
	"io"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"
)

func readFrame(in io.Reader) (f *frame, body []byte, err error) {
	r := newReader(in, maxHeaderBytes)
	if f, err = r.head(); err == nil {
		err = r.body(f, func(b []byte) { body = append(body, b...) })
	}
	return f, body, err
}

func sampleFrame(body string) []byte {
	f := frame{
		id: "t1234", method: methodSend, to: "msrp://a:1/x;tcp", from: "msrp://b:2/y;tcp", messageID: "m1234",
		bytes: byteRange{1, unknown, 9000}, contentType: Octets, hasBody: true, flag: flagMore,
	}
	return f.appendTo(nil, []byte(body))
}

func TestBodiesThatResembleTheEndLine(t *testing.T) {
	for _, body := range []string{
		"", "\r\n", "\r\n-------", "\r\n-------t1234", "\r\n-------t12345$\r\n", "\r\n-------t1234$x",
		"-------t1234$\r", "\r\n-------t1234\r\n-------t1234", strings.Repeat("\r\n-------t123", 700),
	} {
		wire := sampleFrame(body)
		for _, in := range []io.Reader{bytes.NewReader(wire), iotest.OneByteReader(bytes.NewReader(wire))} {
			if f, got, err := readFrame(in); err != nil || string(got) != body || f.flag != flagMore {
				t.Errorf("body %.40q: got %.40q, %v", body, got, err)
			}
		}
	}
}

func TestEveryTruncationIsAnError(t *testing.T) {
	wire := sampleFrame("hello")
	for n := range wire {
		if _, _, err := readFrame(bytes.NewReader(wire[:n])); err == nil {
			t.Errorf("%q was accepted", wire[:n])
		}
	}
}

// A frame reads the same however the stream is cut, and its body survives being written again.
func FuzzFrame(f *testing.F) {
	f.Add(sampleFrame("hello\r\n-------t123"))
	f.Add([]byte("MSRP abcd 200 OK\r\nTo-Path: a\r\nFrom-Path: b\r\n-------abcd$\r\n"))
	f.Add([]byte("MSRP abcd REPORT\r\nTo-Path: a\r\nFrom-Path: b\r\nMessage-ID: 1234\r\nByte-Range: 1-0/0\r\nStatus: 000 413 no\r\n-------abcd$\r\n"))
	f.Fuzz(func(t *testing.T, wire []byte) {
		whole, body, err := readFrame(bytes.NewReader(wire))
		slow, slowBody, slowErr := readFrame(iotest.OneByteReader(bytes.NewReader(wire)))
		if (err == nil) != (slowErr == nil) {
			t.Fatalf("at once: %v; bytewise: %v", err, slowErr)
		}
		if err != nil || len(wire) > maxHeaderBytes/2 {
			return
		}
		if !reflect.DeepEqual(whole, slow) || !bytes.Equal(body, slowBody) {
			t.Fatalf("at once: %+v; bytewise: %+v", whole, slow)
		}
		again, againBody, err := readFrame(bytes.NewReader(whole.appendTo(nil, body)))
		if err != nil || again.bytes != whole.bytes || again.flag != whole.flag || !bytes.Equal(againBody, body) {
			t.Fatalf("%+v became %+v, %v", whole, again, err)
		}
	})
}
