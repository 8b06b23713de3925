package diameter

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

const (
	maxQueued = 128              // requests that wait for the handler; more are "too busy"
	patience  = 10 * time.Second // for a connection, its capabilities, and each write
	farewell  = time.Second      // for the answer to our disconnection
)

// The commands of the base protocol.
const capabilitiesExchange, deviceWatchdog, disconnectPeer = 257, 280, 282

// identifier numbers requests, hop by hop and end to end. It starts as section 3 advises.
var identifier atomic.Uint32

func init() { identifier.Store(uint32(time.Now().Unix())<<20 | rand.Uint32N(1<<20)) }

// Conn is an open connection to a peer.
type Conn struct {
	Host          string // the peer's identity, in lower case
	Local, Remote netip.Addr

	node   *Node
	socket net.Conn
	heard  chan struct{}
	life   context.Context
	end    context.CancelCauseFunc

	writing sync.Mutex
	mu      sync.Mutex
	pending map[uint32]chan *Message
}

func newConn(n *Node, socket net.Conn) *Conn {
	ip := func(a net.Addr) netip.Addr { return a.(*net.TCPAddr).AddrPort().Addr().Unmap().WithZone("") }
	c := &Conn{
		Local: ip(socket.LocalAddr()), Remote: ip(socket.RemoteAddr()),
		node: n, socket: socket, heard: make(chan struct{}, 1), pending: map[uint32]chan *Message{},
	}
	c.life, c.end = context.WithCancelCause(context.Background())
	return c
}

func (c *Conn) close(cause error) {
	c.end(cause)
	c.socket.Close()
}

// Closed reports whether the connection has ended.
func (c *Conn) Closed() bool { return c.life.Err() != nil }

// Request sends a request of the application, and returns its answer. One that
// tells of a failure comes with an *Error.
func (c *Conn) Request(ctx context.Context, command uint32, session string, avps ...AVP) (*Message, error) {
	h := header{command: command, flags: flagProxiable, application: c.node.Application}
	first := []AVP{SessionID.Text(session), AuthApplicationID.Uint(c.node.Application)}
	return c.exchange(ctx, h, slices.Concat(first, c.node.origin(), avps))
}

func asRequest(h header) header {
	id := identifier.Add(1)
	h.flags |= flagRequest
	h.hopByHop, h.endToEnd = id, id
	return h
}

func (c *Conn) exchange(ctx context.Context, h header, avps []AVP) (*Message, error) {
	h = asRequest(h)
	answered := make(chan *Message, 1)
	c.mu.Lock()
	c.pending[h.hopByHop] = answered
	c.mu.Unlock()
	defer c.takePending(h.hopByHop)
	c.write(h, avps)
	select {
	case m := <-answered:
		return m, m.result()
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.life.Done():
		if len(answered) > 0 {
			m := <-answered
			return m, m.result()
		}
		return nil, context.Cause(c.life)
	}
}

func (c *Conn) takePending(id uint32) chan *Message {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer delete(c.pending, id)
	return c.pending[id]
}

// write ends the connection if it fails.
func (c *Conn) write(h header, avps []AVP) {
	c.writing.Lock()
	defer c.writing.Unlock()
	_ = c.socket.SetWriteDeadline(time.Now().Add(patience)) // Write tells if it is closed
	if _, err := c.socket.Write(encode(h, avps)); err != nil {
		c.close(err)
	}
}

// answer replies as 6.2 says: with the request's Session-Id first, and its Proxy-Info.
func (c *Conn) answer(request *Message, avps []AVP, err error) {
	h, result := request.header, []AVP{resultCode.Uint(success)}
	h.flags &= flagProxiable
	if err != nil {
		refusal, ok := errors.AsType[*Error](err)
		if !ok {
			refusal = Errorf(UnableToComply, "the server failed; its log has the cause")
		}
		if result = refusal.avps(); refusal.Protocol() {
			h.flags |= flagError
		}
		cause := refusal.Message
		if !ok {
			cause = err.Error()
		}
		c.node.warn("refused a Diameter request", "peer", c.Host, "address", c.Remote, "command", request.Command, "result", refusal.Code, "cause", cause)
	}
	var all []AVP
	if session := request.All(SessionID); len(session) > 0 {
		all = append(all, SessionID.Bytes(session[0]))
	}
	if h.application == c.node.Application && h.flags&flagError == 0 {
		all = append(all, c.node.Always...)
	}
	all = slices.Concat(all, c.node.origin(), result, avps)
	for _, info := range request.All(proxyInfo) {
		all = append(all, proxyInfo.Bytes(info))
	}
	c.write(h, all)
}

// run serves the connection until it fails or ctx ends, and returns why.
func (c *Conn) run(ctx context.Context) error {
	var workers sync.WaitGroup
	requests := make(chan *Message, maxQueued)
	workers.Go(func() {
		c.close(c.read(requests))
		close(requests)
	})
	workers.Go(func() {
		for m := range requests {
			avps, err := c.handle(m)
			if c.answer(m, avps, err); m.Then != nil {
				m.Then()
			}
		}
	})
	c.close(c.watch(ctx))
	workers.Wait()
	return context.Cause(c.life)
}

func (c *Conn) read(requests chan<- *Message) error {
	for {
		m, err := Read(c.socket)
		if errors.Is(err, io.EOF) {
			return errors.New("the peer closed the connection")
		}
		if m == nil || err != nil && !m.isRequest() {
			return err
		}
		select {
		case c.heard <- struct{}{}:
		default:
		}
		switch base := m.header.application == 0; {
		case !m.isRequest():
			if waiting := c.takePending(m.header.hopByHop); waiting != nil {
				waiting <- m
			}
		case m.Err() != nil || base && m.Command == deviceWatchdog:
			c.answer(m, nil, m.Err())
		case base && m.Command == capabilitiesExchange:
			c.answer(m, c.capabilities(), nil)
		case base && m.Command == disconnectPeer:
			c.answer(m, nil, nil)
			err = errors.New("the peer disconnected")
		case len(requests) == cap(requests):
			c.answer(m, nil, Errorf(tooBusy, "%d requests are waiting", maxQueued))
		default:
			requests <- m
		}
		if err != nil {
			return err
		}
	}
}

func (c *Conn) handle(m *Message) ([]AVP, error) {
	n, application := c.node, m.header.application
	if application != n.Application && application != 0 {
		return nil, Errorf(applicationUnsupported, "application %d is not supported", application)
	}
	if application == 0 || n.Handlers[m.Command] == nil {
		return nil, Errorf(commandUnsupported, "command %d is not supported", m.Command)
	}
	m.Require(SessionID, OriginHost, OriginRealm, DestinationRealm, AuthApplicationID)
	m.Within(AuthApplicationID, application, application)
	m.Bytes(SessionID)
	for _, a := range []Attribute{OriginHost, OriginRealm} {
		if name := m.Bytes(a); CheckIdentity(string(name)) != nil {
			m.Invalid(a, name)
		}
	}
	switch host, realm := m.Text(DestinationHost), m.Text(DestinationRealm); {
	case m.Err() != nil:
		return nil, m.Err()
	case host != "" && !strings.EqualFold(host, n.Host):
		return nil, Errorf(unableToDeliver, "this is %s, and relays nothing", n.Host)
	case host == "" && !strings.EqualFold(realm, n.Realm):
		return nil, Errorf(realmNotServed, "this is the realm %s", n.Realm)
	}
	return n.duplicates.handle(n.Handlers[m.Command], c, m)
}

// watch is the watchdog of RFC 3539, which gives up after one unanswered request.
func (c *Conn) watch(ctx context.Context) error {
	for asked := false; ; {
		select {
		case <-c.heard:
			asked = false
		case <-time.After(c.node.watchdog()):
			if asked {
				return fmt.Errorf("the peer did not answer the watchdog within %v", c.node.watchdog())
			}
			asked = true
			c.write(asRequest(header{command: deviceWatchdog}), c.node.origin())
		case <-c.life.Done():
			return nil
		case <-ctx.Done():
			const rebooting = 0 // so the peer may connect again
			defer time.AfterFunc(farewell, func() { c.close(ctx.Err()) }).Stop()
			_, _ = c.exchange(c.life, header{command: disconnectPeer}, append(c.node.origin(), disconnectCause.Uint(rebooting)))
			return ctx.Err()
		}
	}
}
