package diameter

import "io"

// maxMessage is far above what Rx and MB2-C need.
const maxMessage = 64 << 10

// Message is a received request or answer.
type Message struct {
	Command uint32
	Fields
	// Then, if a Handler sets it, runs once the answer is sent.
	Then   func()
	header header
}

func (m *Message) isRequest() bool { return m.header.flags&flagRequest != 0 }

// Read returns the next message, in which Err may already tell of a fault. After
// an error the stream is out of step; a message beside it is one to be answered.
func Read(r io.Reader) (*Message, error) {
	m := &Message{Fields: Fields{fault: new(fault)}}
	head := make([]byte, headerLength)
	if _, err := io.ReadFull(r, head); err != nil {
		return nil, err
	}
	h, version, length := decodeHeader(head)
	switch m.header, m.Command = h, h.command; {
	case version != 1:
		m.fault.first = Errorf(unsupportedVersion, "version %d is not Diameter's", version)
	case length < headerLength || length > maxMessage || length%4 != 0:
		m.fault.first = Errorf(invalidMessageLength, "a length of %d is not a multiple of 4 from %d to %d", length, headerLength, maxMessage)
	}
	if err := m.Err(); err != nil {
		return m, err
	}
	body := make([]byte, length-headerLength)
	if _, err := io.ReadFull(r, body); err != nil {
		return nil, err
	}
	if m.isRequest() && h.flags&flagError != 0 {
		m.fault.first = Errorf(invalidHeaderBits, "a request has the E bit")
	}
	var broken *AVP
	if m.avps, broken = decodeAVPs(body); broken != nil {
		m.fail(invalidAVPLength, *broken, "AVP %d has a wrong length", broken.Code)
	}
	return m, nil
}
