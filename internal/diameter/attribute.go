package diameter

import (
	"net/netip"

	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
)

// Vendor3GPP is the vendor of the applications, and of most of their AVPs.
const Vendor3GPP = 10415

// Attribute defines an AVP. Its methods make one with a value.
type Attribute struct {
	Name         string
	Code, Vendor uint32
	Optional     bool // sent without the M bit
}

// TGPP defines an attribute of 3GPP's that is sent with the M bit.
func TGPP(name string, code uint32) Attribute {
	return Attribute{Name: name, Code: code, Vendor: Vendor3GPP}
}

// The attributes of RFC 6733 that applications use.
var (
	SessionID         = Attribute{Name: "Session-Id", Code: avp.SessionID}
	AuthApplicationID = Attribute{Name: "Auth-Application-Id", Code: avp.AuthApplicationID}
	AuthSessionState  = Attribute{Name: "Auth-Session-State", Code: avp.AuthSessionState}
	OriginHost        = Attribute{Name: "Origin-Host", Code: avp.OriginHost}
	OriginRealm       = Attribute{Name: "Origin-Realm", Code: avp.OriginRealm}
	DestinationHost   = Attribute{Name: "Destination-Host", Code: avp.DestinationHost}
	DestinationRealm  = Attribute{Name: "Destination-Realm", Code: avp.DestinationRealm}
	RouteRecord       = Attribute{Name: "Route-Record", Code: avp.RouteRecord}
	TerminationCause  = Attribute{Name: "Termination-Cause", Code: avp.TerminationCause}
)

var (
	originStateID          = Attribute{Name: "Origin-State-Id", Code: avp.OriginStateID}
	proxyInfo              = Attribute{Name: "Proxy-Info", Code: avp.ProxyInfo}
	resultCode             = Attribute{Name: "Result-Code", Code: avp.ResultCode}
	experimentalResult     = Attribute{Name: "Experimental-Result", Code: avp.ExperimentalResult}
	experimentalResultCode = Attribute{Name: "Experimental-Result-Code", Code: avp.ExperimentalResultCode}
	errorMessage           = Attribute{Name: "Error-Message", Code: avp.ErrorMessage, Optional: true}
	failedAVP              = Attribute{Name: "Failed-AVP", Code: avp.FailedAVP}
	hostIPAddress          = Attribute{Name: "Host-IP-Address", Code: avp.HostIPAddress}
	vendorID               = Attribute{Name: "Vendor-Id", Code: avp.VendorID}
	productName            = Attribute{Name: "Product-Name", Code: avp.ProductName, Optional: true}
	supportedVendorID      = Attribute{Name: "Supported-Vendor-Id", Code: avp.SupportedVendorID}
	vendorApplicationID    = Attribute{Name: "Vendor-Specific-Application-Id", Code: avp.VendorSpecificApplicationID}
	acctApplicationID      = Attribute{Name: "Acct-Application-Id", Code: avp.AcctApplicationID}
	inbandSecurityID       = Attribute{Name: "Inband-Security-Id", Code: avp.InbandSecurityID}
	disconnectCause        = Attribute{Name: "Disconnect-Cause", Code: avp.DisconnectCause}

	supportedFeatures = Attribute{Name: "Supported-Features", Code: 628, Vendor: Vendor3GPP, Optional: true}
	featureListID     = Attribute{Name: "Feature-List-ID", Code: 629, Vendor: Vendor3GPP, Optional: true}
	featureList       = Attribute{Name: "Feature-List", Code: 630, Vendor: Vendor3GPP, Optional: true}
)

// envelope may be in any request.
var envelope = []Attribute{
	SessionID, AuthApplicationID, AuthSessionState, OriginHost, OriginRealm, DestinationHost, DestinationRealm,
	RouteRecord, originStateID, proxyInfo, vendorApplicationID, supportedFeatures,
}

func (a Attribute) with(value datatype.Type) AVP { return a.Bytes(value.Serialize()) }

func (a Attribute) is(v AVP) bool { return v.Code == a.Code && v.Vendor == a.Vendor }

// Uint makes an Unsigned32 or an Enumerated.
func (a Attribute) Uint(n uint32) AVP { return a.with(datatype.Unsigned32(n)) }

// Text makes a UTF8String, a DiameterIdentity or an IPFilterRule.
func (a Attribute) Text(s string) AVP { return a.with(datatype.OctetString(s)) }

// Bytes makes an OctetString.
func (a Attribute) Bytes(b []byte) AVP { return AVP{a, b} }

// Address makes an Address.
func (a Attribute) Address(addr netip.Addr) AVP { return a.with(datatype.Address(addr.AsSlice())) }

// Group makes a Grouped AVP.
func (a Attribute) Group(members ...AVP) AVP { return a.Bytes(appendAVPs(nil, members)) }

// Features makes the Supported-Features of TS 29.229 7.2 for an application's first list.
func Features(bits uint32) AVP {
	return supportedFeatures.Group(vendorID.Uint(Vendor3GPP), featureListID.Uint(1), featureList.Uint(bits))
}
