# Themis passes BASE: themis-base:bookworm where scripts/setup.sh made it, else debian:bookworm-slim.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

# curl is for a finding's script, and procps for looking around in a node.
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
      default-jre-headless maven unzip curl mount procps \
 && rm -rf /var/lib/apt/lists/*

# Maven must trust what the host trusts, such as the CA of a company's proxy.
COPY host-ca.pem /tmp/
RUN csplit -sz -f /usr/local/share/ca-certificates/host- -b %03d.crt /tmp/host-ca.pem '/BEGIN CERT/' '{*}' \
 && update-ca-certificates >/dev/null

ARG RELEASE
COPY pom.xml settings.xml proxy.sh /tmp/
RUN /tmp/proxy.sh >/tmp/proxy.xml \
 && mvn -B -ntp -gs /tmp/proxy.xml -s /tmp/settings.xml -f /tmp/pom.xml "-Dhadoop.version=${RELEASE}" dependency:copy-dependencies \
 && rm -rf /root/.m2 /tmp/*

# The daemons do not start without a folder for their web pages, which their jars leave out.
COPY hdfs /usr/local/bin/
RUN for app in hdfs datanode journal static; do mkdir -p "/opt/hadoop/web/webapps/$app"; done

# Once another tool has run in its JVM, `hdfs dfs` insists on the two files of router-based federation.
COPY Resident.java QuickDispatcher.java /tmp/
RUN java -m jdk.compiler/com.sun.tools.javac.Main -proc:none -cp "$(printf '%s:' /opt/hadoop/lib/*.jar)" \
      --add-exports java.base/jdk.internal.org.objectweb.asm=ALL-UNNAMED -d /opt/hadoop/resident /tmp/*.java \
 && echo '<configuration/>' | tee /opt/hadoop/resident/hdfs-rbf-default.xml >/opt/hadoop/resident/hdfs-rbf-site.xml

# An archive of parsed classes halves the time that a JVM takes to start.
RUN HADOOP_OPTS=-XX:DumpLoadedClassList=/tmp/classes hdfs namenode -format -nonInteractive 2>/dev/null \
 && cd /opt/hadoop/lib \
 && for jar in hadoop-[ach]*.jar jersey-*.jar jetty-*.jar jackson-*.jar; do unzip -Z1 "$jar"; done \
    | sed -n 's/\.class$//p' >>/tmp/classes \
 && java -Xshare:dump -XX:SharedClassListFile=/tmp/classes -XX:SharedArchiveFile=/opt/hadoop/classes.jsa \
      -Xlog:disable -cp "$(printf '%s:' /opt/hadoop/lib/*.jar | sed 's/:$//')" >/dev/null \
 && rm -rf /tmp/*
