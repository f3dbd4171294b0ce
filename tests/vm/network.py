"""Scripts that give a guest two links, WebDAV and SFTP servers behind them, and the settings."""

URL = "webdav+https://camera:sesame-7f3a@203.0.113.1/"
NETWORK = """
sysctl -qw net.ipv6.conf.all.disable_ipv6=1 net.ipv6.conf.default.disable_ipv6=1 net.ipv4.conf.all.rp_filter=2
ip netns add server
server="ip netns exec server"
$server sh -ec 'sysctl -qw net.ipv6.conf.default.disable_ipv6=1; ip link set lo up; ip addr add 203.0.113.1 dev lo'
plug() {
  ip link add $1 type veth peer to-$1 netns server
  ip -n server addr add $2.1/24 dev to-$1; ip -n server link set to-$1 up
  ip addr add $2.2/24 dev $1; ip link set $1 up; ip route add default via $2.1 metric $3
}
plug eth0 192.0.2 600; plug wwan0 198.51.100 700

mkdir -p /srv/dav /srv/sftp /run/sshd; echo 'camera:{PLAIN}sesame-7f3a' > /srv/users
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30 -subj /CN=test \\
  -addext subjectAltName=IP:203.0.113.1 -keyout /srv/key.pem -out /srv/certificate.pem
cat > /srv/nginx.conf <<END
load_module /usr/lib/nginx/modules/ngx_http_dav_ext_module.so;
user root; daemon off; master_process off; pid /srv/pid; error_log stderr; events {}
http { access_log off; server { listen 203.0.113.1:443 ssl; root /srv/dav; client_max_body_size 0;
  ssl_certificate /srv/certificate.pem; ssl_certificate_key /srv/key.pem;
  client_body_temp_path /srv/body; auth_basic a; auth_basic_user_file /srv/users;
  dav_methods PUT DELETE MKCOL MOVE; dav_ext_methods PROPFIND OPTIONS; } }
END
systemd-run -q -u dav $server nginx -c /srv/nginx.conf
cat /srv/certificate.pem > /etc/ssl/certs/ca-certificates.crt
for key in host camera; do ssh-keygen -q -t ed25519 -N '' -f /srv/$key; done; chmod 644 /srv/camera
systemd-run -q -u sftp $server /usr/sbin/sshd -D -e -f /dev/null -h /srv/host -o ListenAddress=203.0.113.1 \\
  -o AuthorizedKeysFile=/srv/camera.pub -o StrictModes=no -o 'Subsystem=sftp internal-sftp'

# apt has only the package to look at, and no index of manual pages to rebuild.
rm -rf /etc/apt/sources.list /etc/apt/sources.list.d/* /var/lib/man-db/auto-update
"""
RULES = """cat >> /etc/opecd/opecd.toml <<END
[[link]]
match = "eth0"
kind = "ethernet"
END
"""
ADD_SFTP = """
sed -i '1i default_destination = "archive"' /etc/opecd/opecd.toml
cat >> /etc/opecd/opecd.toml <<END
[destination.nas]
url = "sftp://root@203.0.113.1/srv/sftp"
private_key = { file = "/srv/camera" }
host_key = "$(cut -d' ' -f1,2 /srv/host.pub)"
END
"""
