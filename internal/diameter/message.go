package diameter

import (
	"io"

	"github.com/fiorix/go-diameter/v4/diam"
)

// maxMessage is far above what Rx and MB2-C need.
const maxMessage = 64 << 10

// Message is a received request or answer.
type Message struct {
	Command uint32
	Fields
	// Then, if a Handler sets it, runs once the answer is sent.
	Then   func()
	header diam.Header
}

func (m *Message) isRequest() bool { return m.header.CommandFlags&diam.RequestFlag != 0 }

// Read returns the next message, in which Err may already tell of a fault. After
// an error the stream is out of step; a message beside it is one to be answered.
func Read(r io.Reader) (*Message, error) {
	m := &Message{Fields: Fields{fault: new(fault)}}
	head := make([]byte, diam.HeaderLength)
	if _, err := io.ReadFull(r, head); err != nil {
		return nil, err
	}
	if err := m.header.DecodeFromBytes(head); err != nil {
		return nil, err
	}
	m.Command = m.header.CommandCode
	switch length := m.header.MessageLength; {
	case m.header.Version != 1:
		m.fail(diam.UnsupportedVersion, nil, "version %d is not Diameter's", m.header.Version)
	case length > maxMessage || length%4 != 0:
		m.fail(diam.InvalidMessageLength, nil, "a length of %d is not a multiple of 4 up to %d", length, maxMessage)
	}
	if err := m.Err(); err != nil {
		return m, err
	}
	body := make([]byte, m.header.MessageLength-diam.HeaderLength)
	if _, err := io.ReadFull(r, body); err != nil {
		return nil, err
	}
	if m.isRequest() && m.header.CommandFlags&diam.ErrorFlag != 0 {
		m.fail(diam.InvalidHDRBits, nil, "a request has the E bit")
	}
	for len(body) > 0 {
		v, err := diam.DecodeAVP(body, 0, untyped)
		if err != nil {
			m.fail(diam.InvalidAVPLenght, Attribute{Code: v.Code, Vendor: v.VendorID}.Bytes(nil), "AVP %d has a wrong length", v.Code)
			break
		}
		m.avps, body = append(m.avps, v), body[v.Len():]
	}
	return m, nil
}

func encode(header diam.Header, avps []AVP) ([]byte, error) {
	m := diam.Message{Header: &header, AVP: avps}
	header.Version, header.MessageLength = 1, uint32(m.Len())
	return m.Serialize()
}
